package layers

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"hash"
	"io"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
)

// A finding is what was odd about applying one entry.
type finding struct {
	oddity oddity
	// places are the paths, besides the entry's own, that the oddity affects.
	places  []string
	context string
	// hidden is the symlink or file that the entry lies below, which some runtimes keep.
	hidden attributes
	// guessed: what the model makes of the entry is not even what overlay runtimes do.
	guessed bool
}

func (f *finding) note(o oddity) { f.oddity = cmp.Or(f.oddity, o) }

// record adds a step to the trace. Every path that the step may have reached on
// some runtime becomes murky, so that later steps there join the trace too.
func (t *tree) record(e *entry, f finding) error {
	places := f.places
	if e.kind != kindOpaque && e.path != "/" {
		places = append(places, e.path)
	}
	for _, place := range slices.Clone(places) {
		places = append(places, t.follow(place))
	}
	if e.kind == kindOpaque {
		if elsewhere := path.Dir(t.follow(path.Join(e.path, opaqueMarker))); elsewhere != e.path {
			places = append(places, elsewhere)
		}
	}
	slices.Sort(places)
	places = slices.Compact(places)
	ground := sha256.New()
	for _, place := range places {
		t.survey(ground, place)
		t.murky.mark(t.firstMissing(place))
	}
	content := e.describe() + f.hidden.describe() + string(ground.Sum(nil))
	// Runtimes treat a layer's own entries apart, and unpack the first layer without an overlay mount.
	sameLayer := len(t.trace) > 0 && t.trace[len(t.trace)-1].layer == t.layer
	content += fmt.Sprint(sameLayer, t.layer.position == 0)
	if e.kind == kindRegular && !e.is(hashed) {
		content += t.layer.diffID.String() + strconv.Itoa(int(e.index))
	}
	// A guess may hide anything, so it holds only for the very same layers.
	if f.guessed {
		content += string(t.stack[:])
	}
	s := step{quirk{f.oddity, e.path, detail(append(places, content, f.context)...)}, t.layer, e, f.guessed}
	if t.admit != nil {
		if err := t.admit(len(t.trace), s); err != nil {
			return err
		}
	}
	t.trace = append(t.trace, s)
	return nil
}

// survey writes out what a step finds at a place, on which its effect depends.
// It leaves out murky parts, which earlier steps account for, so a node is written once.
func (t *tree) survey(into hash.Hash, place string) {
	at := t.firstMissing(place)
	murky := t.murky.find(at)
	if n := t.find(at); n != nil {
		t.surveyNode(into, n, murky)
	} else if parent := t.find(path.Dir(at)).outcomes()[merged]; at != place && !murky.isMarked() {
		_, _ = fmt.Fprintf(into, "%q", at)
		if parent.mode&setgid != 0 { // the directory that a runtime creates inherits the group
			_, _ = fmt.Fprintf(into, "%d;", parent.gid)
		}
	}
}

func (t *tree) surveyNode(into hash.Hash, n *node, murky *murk) {
	if murky.isMarked() {
		return
	}
	_, _ = fmt.Fprintf(into, "%s %t %t(", n.attributes.describe(), t.lists(n), n.touched == t.layer)
	for _, name := range slices.Sorted(maps.Keys(n.children)) {
		_, _ = fmt.Fprintf(into, "%q", name)
		t.surveyNode(into, n.children[name], murky.child(name))
	}
	_, _ = io.WriteString(into, ")")
}

// firstMissing shortens a path to the first parent that a runtime would have to create.
func (t *tree) firstMissing(at string) string {
	current, end := t.root, 0
	for name := range strings.SplitSeq(at[1:], "/") {
		end += 1 + len(name)
		if current = current.children[name]; current == nil {
			break
		}
	}
	return at[:end]
}

// follow returns where a path leads on a runtime that follows symlinks in its parents.
func (t *tree) follow(at string) string {
	const maxLinks = 40 // as in Linux
	resolved, rest := "/", at
	for links := 0; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		resolved = path.Join(resolved, name)
		n := t.find(resolved)
		if n == nil || rest == "" || links == maxLinks {
			continue
		}
		target := n.through
		if n.kind == kindSymlink {
			target = n.link
		}
		if target != "" {
			links++
			resolved, rest = path.Dir(resolved), target+"/"+rest
			if path.IsAbs(target) {
				resolved = "/"
			}
		}
	}
	return resolved
}

// A murk is a set of paths about which, and about all below, runtimes disagree.
type murk struct {
	children map[string]*murk
	marked   bool
}

func (m *murk) mark(at string) {
	for name := range strings.SplitSeq(at, "/") {
		if name == "" {
			continue
		}
		if m.children == nil {
			m.children = map[string]*murk{}
		}
		if m.children[name] == nil {
			m.children[name] = &murk{}
		}
		m = m.children[name]
	}
	m.marked = true
}

// find returns the part of the set at a path: a marked part if the path is murky, and nil if nothing below it is.
func (m *murk) find(at string) *murk {
	for name := range strings.SplitSeq(at, "/") {
		if name != "" && !m.isMarked() {
			m = m.child(name)
		}
	}
	return m
}

func (m *murk) isMarked() bool { return m != nil && m.marked }

func (m *murk) child(name string) *murk {
	if m == nil {
		return nil
	}
	return m.children[name]
}

// touchedBy reports whether an entry writes at or below a murky path, or removes one.
func (m *murk) touchedBy(e *entry) bool {
	if m.children == nil {
		return m.marked
	}
	m = m.find(e.path)
	return m != nil && (m.marked || m.children != nil && e.kind != kindDirectory)
}
