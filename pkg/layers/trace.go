package layers

import (
	"cmp"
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
	for _, place := range places {
		t.murky.mark(t.firstMissing(place))
	}
	content := e.describe()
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

// touchedBy reports whether an entry writes at or below a murky path, or removes one.
func (m *murk) touchedBy(e *entry) bool {
	if m.children == nil {
		return m.marked
	}
	for name := range strings.SplitSeq(e.path, "/") {
		if m == nil || m.marked {
			break
		}
		if name != "" {
			m = m.children[name]
		}
	}
	return m != nil && (m.marked || m.children != nil && e.kind != kindDirectory)
}
