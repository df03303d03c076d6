package differential

import (
	"archive/tar"
	"maps"
	"path"
	"slices"
	"strings"
)

// A form is a way of writing a layer on which runtimes disagree.
type form string

const (
	ordinary form = ""

	duplicate    form = "duplicate path"
	sparseFile   form = "sparse file"
	trustedXattr form = "trusted xattr"
	globalHeader form = "global header"
	trailingData form = "data after the end"
	needlessSize form = "size without content"
	firstOpaque  form = "opaque root of the first layer"

	belowNonDirectory form = "entry below a symlink or file"
	lowerLink         form = "hard link out of its layer"
	dotDot            form = "dot-dot"
	replaced          form = "duplicate path of another type"
	whiteoutAndEntry  form = "whiteout and entry"
	lateOpaque        form = "late opaque marker"
	reservedName      form = "reserved whiteout name"
	whiteoutDevice    form = "device 0:0"
	overlayXattr      form = "overlay xattr"
	defaultACL        form = "default access control list"
	oddRoot           form = "replaced or opaque root"
)

var (
	// containerd gives these the same meaning with and without overlay mounts.
	localForms = []form{duplicate, sparseFile, trustedXattr, trailingData, needlessSize, firstOpaque}
	// What these do depends on the runtime and on the layers below.
	disputedForms = []form{
		belowNonDirectory, lowerLink, dotDot, replaced, whiteoutAndEntry, lateOpaque,
		reservedName, globalHeader, whiteoutDevice, overlayXattr, defaultACL, oddRoot,
	}
)

// A sketch follows a stack just far enough to tell ordinary forms from odd ones,
// and to say which layer gave what. The truth comes from containerd.
type sketch struct {
	files map[string]*sketched
	forms map[form]bool
	// everLink holds each path at which some layer has a symlink.
	everLink map[string]bool

	layer     int
	whitedOut map[string]bool
}

type sketched struct {
	// listed is the entry's header, which hard links share.
	listed *state
	// from is the layer that last listed it, or -1; touched is the last to use it.
	from, touched int
	// unlisted: at some time a layer used the directory before listing it, if at all.
	unlisted bool
}

// onDocker is what Docker and CRI-O give: they reset a directory that a layer uses without listing it.
func (f *sketched) onDocker() state {
	if f.from != f.touched {
		return plainDirectory
	}
	return *f.listed
}

func sketchOf(layers stack) *sketch {
	s := &sketch{files: map[string]*sketched{}, forms: map[form]bool{}, everLink: map[string]bool{}, layer: -1}
	for _, l := range layers {
		s.startLayer()
		for _, m := range l.members {
			s.apply(m)
		}
	}
	return s
}

func (s *sketch) startLayer() { s.layer, s.whitedOut = s.layer+1, map[string]bool{} }

func (s *sketch) isOrdinary() bool { return len(s.forms) == 0 }

func (s *sketch) isDisputed() bool {
	return slices.ContainsFunc(disputedForms, func(f form) bool { return s.forms[f] })
}

func (s *sketch) paths() []string { return slices.Sorted(maps.Keys(s.files)) }

// parents returns the directories above a path, from the top, without the root.
func parents(at string) []string {
	var found []string
	for end := 1; end < len(at); end++ {
		if at[end] == '/' {
			found = append(found, at[:end])
		}
	}
	return found
}

// formsOf says what would be odd about a member as the next of the layer.
func (s *sketch) formsOf(m member) (forms []form) {
	note := func(odd bool, f form) {
		if odd {
			forms = append(forms, f)
		}
	}
	note(m.form != ordinary, m.form)
	if m.form == globalHeader || m.form == trailingData {
		return forms
	}
	at := m.path()
	for _, parent := range parents(at) {
		note(s.whitedOut[parent], whiteoutAndEntry)
		note(s.files[parent] != nil && !s.files[parent].listed.isDirectory(), belowNonDirectory)
	}
	directory, base := path.Split(at)
	name, isWhiteout := strings.CutPrefix(base, whiteoutPrefix)
	old := s.files[directory+name]
	inLayer := old != nil && old.touched == s.layer
	switch {
	case base == opaqueMarker:
		note(directory == "/" && s.layer == 0, firstOpaque)
		note(directory == "/" && s.layer > 0, oddRoot)
		for below, f := range s.files {
			note(strings.HasPrefix(below, directory) && f.touched == s.layer, lateOpaque)
		}
	case isWhiteout:
		note(inLayer, whiteoutAndEntry)
		note(s.whitedOut[directory+name], duplicate)
	case at == "/":
		note(!m.isDirectory(), oddRoot)
		note(s.whitedOut[at], duplicate)
	default:
		note(s.whitedOut[at], whiteoutAndEntry)
		kind := m.kind
		if kind == tar.TypeLink {
			to := path.Clean("/" + m.data)
			target := s.files[to]
			note(target == nil || target.from != s.layer || target.listed.isDirectory() || to == at, lowerLink)
			if target != nil {
				kind = target.listed.kind
			}
		}
		note(inLayer && old.listed.kind != kind, replaced)
		note(inLayer && old.listed.kind == kind && old.from == s.layer, duplicate)
	}
	return forms
}

// apply is exact for ordinary forms, and makes a guess for the others.
func (s *sketch) apply(m member) {
	for _, f := range s.formsOf(m) {
		s.forms[f] = true
	}
	if m.form == globalHeader || m.form == trailingData || m.form == reservedName {
		return
	}
	at := m.path()
	for _, parent := range parents(at) {
		if f := s.files[parent]; f == nil || !f.listed.isDirectory() {
			s.files[parent] = &sketched{listed: &plainDirectory, from: -1, touched: -1}
		}
		f := s.files[parent]
		f.unlisted, f.touched = f.unlisted || f.touched != s.layer, s.layer
	}
	directory, base := path.Split(at)
	name, isWhiteout := strings.CutPrefix(base, whiteoutPrefix)
	switch {
	case base == opaqueMarker && directory == "/": // overlay ignores it
	case base == opaqueMarker:
		maps.DeleteFunc(s.files, func(at string, f *sketched) bool {
			return strings.HasPrefix(at, directory) && f.touched != s.layer
		})
	case isWhiteout:
		s.whitedOut[directory+name] = true
		s.removeBelow(directory + name + "/")
		delete(s.files, directory+name)
	case at == "/":
		s.whitedOut[at] = true // only to notice a second root entry
	default:
		s.write(at, m.state)
	}
}

func (s *sketch) write(at string, header state) {
	f := &sketched{listed: &header, from: s.layer, touched: s.layer}
	if header.kind == tar.TypeLink {
		target := s.files[path.Clean("/"+header.data)]
		if target == nil || target.listed.isDirectory() {
			return
		}
		f.listed = target.listed
		f.listed.mode, f.listed.uid, f.listed.gid = header.mode, header.uid, header.gid
	}
	if old := s.files[at]; old != nil && header.isDirectory() {
		f.unlisted = old.unlisted
	} else if old != nil {
		s.removeBelow(at + "/")
	}
	s.files[at] = f
	s.everLink[at] = s.everLink[at] || f.listed.kind == tar.TypeSymlink
}

func (s *sketch) removeBelow(prefix string) {
	maps.DeleteFunc(s.files, func(at string, _ *sketched) bool { return strings.HasPrefix(at, prefix) })
}
