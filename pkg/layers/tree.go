package layers

import (
	"path"
	"strings"

	"github.com/mtss-oci/mtss-oci/internal/limits"
)

// A tree is the file system that a stack of layers gives. Where runtimes
// disagree it follows the overlay file system, and records the place in its trace.
type tree struct {
	root  *node
	nodes int64
	past  *scar
	// trace lists, in order, the steps whose effect depends on the runtime.
	trace []step
	// admit, if set, is asked about each new step of the trace.
	admit func(position int, s step) error

	layer     *stacked
	whitedOut map[slot]bool
}

// A stacked layer is one use of a layer in an image.
type stacked struct {
	*Layer
	position int
	// signed is set if the entries come from a signed listing.
	signed *signedLayer
}

type node struct {
	*entry
	// from gave the entry; touched is the last layer with anything at or below it.
	from, touched *stacked
	children      map[string]*node
	// varies marks a directory that a layer used without listing it. containerd
	// then keeps or inherits attributes, while Docker and CRI-O reset them.
	varies bool
	// lingering holds the extended attributes that a directory has on runtimes
	// that unpack onto the merged tree, if those are more than its entry's.
	lingering xattrs
	// through is the target of a symlink that this directory hides on overlay
	// runtimes only.
	through string
}

// A slot is a name in a directory.
type slot struct {
	directory *node
	name      string
}

type step struct {
	quirk
	layer *stacked
	entry *entry
}

var unlisted = &entry{attributes: plainDirectory}

func unpack(stack []*stacked, admit func(int, step) error) (*tree, error) {
	t := &tree{root: &node{entry: unlisted}, past: &scar{}, admit: admit}
	for _, t.layer = range stack {
		t.whitedOut = map[slot]bool{}
		for i := range t.layer.entries {
			if err := t.apply(&t.layer.entries[i]); err != nil {
				return nil, err
			}
		}
	}
	return t, nil
}

func (t *tree) apply(e *entry) error {
	f := finding{oddity: e.odd}
	if t.past.touchedBy(e) {
		f.note(oddMurky)
	}
	switch {
	case e.kind == kindIgnored:
	case e.kind == kindOpaque:
		t.hideChildren(t.descend(e.path, &f), e.path, &f)
	case e.path != "/":
		cut := strings.LastIndexByte(e.path, '/')
		t.place(slot{t.descend(e.path[:cut], &f), e.path[cut+1:]}, e, &f)
	case e.kind == kindDirectory:
		t.relist(t.root, e)
	default:
		f.note(oddRoot)
	}
	if err := limits.Entries.Check(t.nodes); err != nil {
		return unsupported("the image is %w", err)
	}
	if f.oddity == ordinary {
		return nil
	}
	return t.record(e, f)
}

// descend returns a directory, and creates what is missing on the way to it.
func (t *tree) descend(directory string, f *finding) *node {
	current, past, belowOldLink := t.root, t.past, false
	for end := 0; end < len(directory) && directory != "/"; {
		name, _, _ := strings.Cut(directory[end+1:], "/")
		end += 1 + len(name)
		past = past.child(name)
		belowOldLink = belowOldLink || past != nil && past.wasSymlink
		next := current.children[name]
		switch {
		case next == nil || next.kind != kindDirectory:
			hidden := next
			next = t.create(slot{current, name}, unlisted, f)
			// containerd looks for a parent's attributes in each lower layer on
			// its own, and so can find a directory that is no longer visible.
			next.varies = belowOldLink || past != nil && past.wasSpecial || current.passesDown()
			if hidden != nil {
				f.note(oddBelowNonDirectory)
				f.places = append(f.places, directory[:end])
				if hidden.kind == kindSymlink {
					next.through = hidden.link
				}
			}
		case next.touched != t.layer:
			next.touched = t.layer
			next.varies = next.varies || next.attributes != plainDirectory || current.passesDown()
		}
		current = next
	}
	return current
}

// passesDown reports whether a new subdirectory inherits a group or an access control list.
func (n *node) passesDown() bool {
	return n.mode&setgid != 0 || (n.xattrs + n.lingering).has("system.posix_acl_default") || n.varies && n.entry == unlisted
}

// place applies an entry to its name.
func (t *tree) place(at slot, e *entry, f *finding) {
	old := at.directory.children[at.name]
	sameLayer := old != nil && old.touched == t.layer
	if e.kind == kindLowerLink {
		if e = t.resolveLink(e, f); e == nil {
			return
		}
	}
	switch {
	case e.kind == kindWhiteout && sameLayer:
		f.note(oddWhiteoutAndEntry)
	case e.kind == kindWhiteout:
		t.whitedOut[at] = true
		t.past.bury(e.path, old, false)
		delete(at.directory.children, at.name)
	case e.kind == kindDirectory && old != nil && old.kind == kindDirectory:
		t.relist(old, e)
	default:
		if sameLayer && old.kind == kindDirectory {
			f.note(oddBelowNonDirectory)
		}
		t.past.bury(e.path, old, false)
		t.create(at, e, f)
	}
}

func (t *tree) create(at slot, e *entry, f *finding) *node {
	if t.whitedOut[at] {
		f.note(oddWhiteoutAndEntry)
	}
	if at.directory.children == nil {
		at.directory.children = map[string]*node{}
	}
	created := &node{entry: e, from: t.layer, touched: t.layer}
	at.directory.children[at.name] = created
	t.nodes++
	return created
}

// relist gives an existing directory new attributes.
func (t *tree) relist(directory *node, e *entry) {
	merged := directory.xattrs.with(directory.lingering).with(e.xattrs)
	if merged == e.xattrs {
		merged = ""
	}
	directory.entry, directory.from, directory.touched = e, t.layer, t.layer
	directory.varies, directory.lingering = false, merged
}

// hideChildren applies an opaque marker, which hides only the layers below.
func (t *tree) hideChildren(directory *node, at string, f *finding) {
	if at == "/" && t.layer.position > 0 {
		f.note(oddRoot) // the overlay file system ignores the mark on a layer's root
		f.places = append(f.places, at)
		return
	}
	for name, child := range directory.children {
		if child.touched == t.layer {
			f.note(oddLateOpaque)
			f.places = append(f.places, path.Join(at, name))
			t.hideChildren(child, path.Join(at, name), &finding{})
			continue
		}
		t.past.bury(path.Join(at, name), child, true)
		delete(directory.children, name)
	}
}

// resolveLink returns the file that a hard link to a lower layer gives, if any.
func (t *tree) resolveLink(link *entry, f *finding) *entry {
	f.places = append(f.places, link.link)
	target := t.find(link.link)
	if target == nil || !target.linkable() {
		return nil
	}
	f.context = target.from.diffID.String() + target.path
	file := *link
	file.attributes, file.sum = target.relinked(link.attributes), target.sum
	file.flags = link.flags&^hashed | target.flags&hashed
	return &file
}

// find returns the node at a path, following no link.
func (t *tree) find(at string) *node {
	current := t.root
	for name := range strings.SplitSeq(at[1:], "/") {
		if name != "" && current != nil {
			current = current.children[name]
		}
	}
	return current
}
