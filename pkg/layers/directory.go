package layers

import "slices"

// outcomes holds the attributes that one directory has on each kind of runtime.
// They differ once a layer uses the directory before listing it, if it lists it
// at all, or lists it without an extended attribute that it had.
type outcomes [3]attributes

const (
	// merged: the runtime unpacks onto the merged tree, and leaves unlisted directories alone.
	merged = iota
	// copied: containerd unpacks each layer alone, and copies an unlisted directory from below.
	copied
	// reset: Docker and CRI-O unpack each layer alone, and make an unlisted directory plain.
	reset
)

func everywhere(a attributes) outcomes { return outcomes{a, a, a} }

func (n *node) outcomes() outcomes {
	if n.varied != nil {
		return *n.varied
	}
	return everywhere(n.attributes)
}

func (n *node) setOutcomes(o outcomes) {
	n.varied = nil
	if o != everywhere(n.attributes) {
		n.varied = new(o)
	}
}

func (n *node) privilegedSomewhere() bool {
	return n.privileged() || n.varied != nil && slices.ContainsFunc(n.varied[:], attributes.privileged)
}

// keeps reports whether every runtime gives n the attributes that it gives
// signed, or else just those that both are listed with. Squashing does the latter.
func (n *node) keeps(signed *node) bool {
	if n.varied == nil {
		return n.attributes == signed.attributes
	}
	before := signed.outcomes()
	for runtime, now := range n.varied {
		if now != before[runtime] && (now != n.attributes || now != signed.attributes) {
			return false
		}
	}
	return true
}

// imply sets the outcomes of a directory that is created only to hold something.
// hidden is the directory that a lower layer has at its path, if any.
func (t *tree) imply(directory, parent, hidden *node) {
	o := everywhere(plainDirectory)
	for _, runtime := range []int{merged, copied} {
		// containerd ignores the root's entry.
		if above := parent.outcomes()[runtime]; above.mode&setgid != 0 && parent != t.root {
			o[runtime].gid = above.gid
		}
	}
	if hidden != nil {
		o[copied] = hidden.outcomes()[copied]
	}
	// Where old symlinks lead is not modelled: the result counts as privileged, and
	// as peculiar to the layers that decide it.
	if directory.overLink {
		o[copied].xattrs = o[copied].xattrs.with(packXattrs(map[string]string{"system.unknown": string(t.past.linkLayers[:])}))
	}
	directory.setOutcomes(o)
}

// enter notes that the layer uses a directory of a lower one without listing it.
func (t *tree) enter(directory *node) {
	o := directory.outcomes()
	o[reset], directory.touched = plainDirectory, t.layer
	directory.setOutcomes(o)
}

// relist gives an existing directory new attributes. Unpacking never removes an
// extended attribute, so the old ones stay wherever the inode does.
func (t *tree) relist(directory *node, e *entry) {
	o := everywhere(e.attributes)
	for runtime, old := range directory.outcomes() {
		if runtime == merged || directory.touched == t.layer {
			o[runtime].xattrs = old.xattrs.with(e.xattrs)
			t.mostXattrs = max(t.mostXattrs, len(o[runtime].xattrs))
		}
	}
	directory.entry, directory.from, directory.touched = e, t.layer, t.layer
	directory.setOutcomes(o)
}

// A history holds what containerd can find when it looks for an unlisted
// directory. It searches each lower layer on its own, and so finds directories
// that are no longer visible, and follows symlinks that are gone.
type history struct {
	// directories has a path if the topmost layer with anything there has a directory.
	directories map[string]*node
	symlinks    map[string]bool
	// linkLayers identifies the lower layers with a symlink, or with anything where one was.
	linkLayers [32]byte
	nearLink   bool
}

func newHistory() history {
	return history{directories: map[string]*node{}, symlinks: map[string]bool{}}
}

// add notes a new node, or with nil a whiteout.
func (h *history) add(at slot, n *node) {
	overLink := at.directory.overLink || h.symlinks[at.path]
	h.nearLink = h.nearLink || overLink
	if n != nil && n.kind == kindDirectory {
		h.directories[at.path], n.overLink = n, overLink
		return
	}
	delete(h.directories, at.path)
	if n != nil && n.kind == kindSymlink {
		h.symlinks[at.path], h.nearLink = true, true
	}
}

func (h *history) endLayer(layer *stacked) {
	if h.nearLink {
		h.linkLayers, h.nearLink = detail(string(h.linkLayers[:]), layer.diffID.String()), false
	}
}
