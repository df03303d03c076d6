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
		t.past.markMurky(place)
	}
	content := e.describe()
	if e.kind == kindRegular && !e.is(hashed) {
		content += t.layer.diffID.String() + strconv.Itoa(int(e.index))
	}
	s := step{quirk{f.oddity, e.path, detail(append(places, content, f.context)...)}, t.layer, e}
	if t.admit != nil {
		if err := t.admit(len(t.trace), s); err != nil {
			return err
		}
	}
	t.trace = append(t.trace, s)
	return nil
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

// A scar is what a tree remembers about a path apart from what is there now.
type scar struct {
	children map[string]*scar
	// wasSpecial: a directory that is not plain is hidden here.
	wasSpecial bool
	wasSymlink bool
	// murky: runtimes disagree about this path and all below it.
	murky, murkyBelow bool
}

func (s *scar) child(name string) *scar {
	if s == nil {
		return nil
	}
	return s.children[name]
}

// reach returns the scar at a path, and calls passing for each one above it.
func (s *scar) reach(at string, passing func(*scar)) *scar {
	for name := range strings.SplitSeq(at, "/") {
		if name == "" {
			continue
		}
		if passing != nil {
			passing(s)
		}
		if s.children == nil {
			s.children = map[string]*scar{}
		}
		if s.children[name] == nil {
			s.children[name] = &scar{}
		}
		s = s.children[name]
	}
	return s
}

func (s *scar) markMurky(at string) {
	s.reach(at, func(above *scar) { above.murkyBelow = true }).murky = true
}

// touchedBy reports whether an entry writes at or below a murky path, or removes one.
func (s *scar) touchedBy(e *entry) bool {
	for name := range strings.SplitSeq(e.path, "/") {
		if s == nil || s.murky || !s.murkyBelow {
			break
		}
		if name != "" {
			s = s.child(name)
		}
	}
	return s != nil && (s.murky || s.murkyBelow && e.kind != kindDirectory)
}

// bury remembers a removed subtree. If findable is false, the layer that removes
// the subtree has something at its top, which ends containerd's search there.
func (s *scar) bury(at string, gone *node, findable bool) {
	if gone != nil && (gone.kind == kindDirectory || gone.kind == kindSymlink) {
		s.reach(at, nil).remember(gone, findable)
	}
}

func (s *scar) remember(gone *node, findable bool) {
	s.wasSymlink = s.wasSymlink || gone.kind == kindSymlink
	s.wasSpecial = s.wasSpecial || findable && gone.kind == kindDirectory && (gone.attributes != plainDirectory || gone.varies)
	for name, child := range gone.children {
		if child.kind == kindDirectory || child.kind == kindSymlink {
			s.reach(name, nil).remember(child, true)
		}
	}
}
