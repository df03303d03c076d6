package layers

import (
	"maps"
	"slices"
)

// fork returns a tree that can take other layers from the given position on. The
// two share their nodes, and each copies a directory before it first changes it.
func (t *tree) fork(position int) *tree {
	t.forkedAt = position
	forked := *t
	forked.root, forked.murky, forked.trace = t.root.clone(), *t.murky.clone(), slices.Clip(t.trace)
	forked.past.symlinks, forked.past.directories = maps.Clone(t.past.symlinks), maps.Clone(t.past.directories)
	return &forked
}

// own returns the directory in a slot, ready to be changed.
func (t *tree) own(at slot, directory *node) *node {
	if directory.touched.position < t.forkedAt {
		directory = directory.clone()
		at.directory.children[at.name], t.past.directories[at.path] = directory, directory
	}
	return directory
}

func (n *node) clone() *node {
	copied := *n
	copied.children = maps.Clone(n.children)
	return &copied
}

func (m *murk) clone() *murk {
	copied := &murk{children: maps.Clone(m.children), marked: m.marked}
	for name, child := range m.children {
		copied.children[name] = child.clone()
	}
	return copied
}
