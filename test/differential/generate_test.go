package differential

import (
	"archive/tar"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
)

// bulkDirectory holds enough files for a layer's table to be no plain list of hashes.
const bulkDirectory = "bulk"

const (
	// capability grants CAP_NET_BIND_SERVICE.
	capability = "security.capability=\x01\x00\x00\x02\x00\x04\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\n"
	// acl gives user 7 every right.
	acl = "\x02\x00\x00\x00" + "\x01\x00\x07\x00\xff\xff\xff\xff" + "\x02\x00\x07\x00\x07\x00\x00\x00" +
		"\x04\x00\x05\x00\xff\xff\xff\xff" + "\x10\x00\x07\x00\xff\xff\xff\xff" + "\x20\x00\x05\x00\xff\xff\xff\xff"
)

// A generator draws from few names and values, so that collisions are frequent.
type generator struct {
	*rand.Rand
	// root allows owners, devices and capabilities.
	root bool
	// oddness is the chance, in percent, that an odd member is kept.
	oddness int
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *generator) chance(percent int) bool { return g.IntN(100) < percent }

func (g *generator) path() string {
	at := ""
	for range pick(g, 1, 1, 2, 2, 2, 3, 3) {
		at += pick(g, "/a", "/a", "/a", "/b", "/b", "/c")
	}
	return at
}

// known returns a path that exists, if there is one.
func (g *generator) known(s *sketch) string {
	if len(s.files) == 0 {
		return g.path()
	}
	return pick(g, s.paths()...)
}

func (g *generator) attributes(kind byte, data string) state {
	s := state{kind: kind, data: data}
	switch kind {
	case tar.TypeDir:
		s.mode = pick[int64](g, 0o755, 0o755, 0o755, 0o755, 0o700, 0o1777, 0o2775)
	case tar.TypeSymlink:
		s.mode = 0o777
	default:
		s.mode = pick[int64](g, 0o644, 0o644, 0o644, 0o644, 0o600, 0o755, 0o4755)
	}
	if g.root && g.chance(20) {
		s.uid, s.gid = pick(g, 0, 1000), pick(g, 5, 1000)
	}
	if (kind == tar.TypeDir || kind == tar.TypeReg) && g.chance(15) {
		s.xattrs = pick(g, "user.x=1\n", "user.x=2\n", "user.y=1\n")
		if g.root && g.chance(30) {
			s.xattrs = capability
		}
	}
	return s
}

func (g *generator) file() state { return g.attributes(tar.TypeReg, pick(g, "", "one", "one", "two")) }

func (g *generator) member(s *sketch) member {
	at := g.path()
	if g.chance(25) {
		at = g.known(s)
	}
	switch roll := g.IntN(100); {
	case roll < 33:
		return member{name: at, state: g.file()}
	case roll < 56:
		return member{name: at, state: g.attributes(tar.TypeDir, "")}
	case roll < 65:
		return member{name: at, state: g.attributes(tar.TypeSymlink, pick(g, "a", "b", "/a", "/b", "../b", "a/b", "/b/a", ".", ".."))}
	case roll < 73:
		return member{name: at, state: g.attributes(tar.TypeLink, g.known(s)[g.IntN(2):])}
	case roll < 82:
		return whiteout(at)
	case roll < 89:
		return opaque(pick(g, at, path.Dir(at)))
	case roll < 94 && s.files[at] != nil: // the same again
		return member{name: at, state: *s.files[at].listed}
	case roll < 96:
		stub := pick(g, member{name: "/proc", state: plainDirectory}, member{name: "/etc/hosts", state: state{kind: tar.TypeReg, mode: 0o644}})
		return pick(g, stub, stub, member{name: stub.name, state: g.file()}, member{name: "/proc/a", state: g.file()})
	case roll < 97:
		return member{name: "/", state: pick(g, plainDirectory, g.attributes(tar.TypeDir, ""))}
	case g.root:
		return member{name: at, state: g.attributes(pick[byte](g, tar.TypeChar, tar.TypeBlock), "1:3")}
	}
	return member{name: at, state: g.attributes(tar.TypeFifo, "")}
}

// oddMember returns a member that is odd wherever it stands. The forms that
// depend on their neighbours arise from collisions.
func (g *generator) oddMember() member {
	at := g.path()
	with := func(kind byte, xattrs string) state { return state{kind: kind, mode: 0o755, xattrs: xattrs} }
	choices := []member{
		{at, g.attributes(tar.TypeReg, "one"), sparseFile},
		{pick(g, at, "pax_global_header", whiteout(at).name), g.file(), globalHeader},
		{at, g.file(), trailingData},
		{at, plainDirectory, needlessSize},
		{at, with(tar.TypeReg, "trusted.x=1\n"), trustedXattr},
		{at, with(tar.TypeDir, pick(g, "trusted", "user")+".overlay.opaque=y\n"), overlayXattr},
		{at, with(tar.TypeDir, "system.posix_acl_default="+acl+"\n"), defaultACL},
		{pick(g, "..", g.path()+"/..") + at, g.file(), dotDot},
		{at + pick(g, "/.wh..wh.plnk", "/.wh..wh.plnk/a", "/.wh.a/b", "/.wh."), g.file(), reservedName},
		{".", g.file(), oddRoot},
	}
	if g.root {
		choices = append(choices, member{at, g.attributes(tar.TypeChar, "0:0"), whiteoutDevice})
	}
	return pick(g, choices...)
}

// A draft is a layer being written on top of a sketch.
type draft struct {
	*generator
	sketch *sketch
	layer  layer
}

func (g *generator) draft(below stack) *draft {
	d := &draft{g, sketchOf(below), layer{
		compression: pick(g, uncompressed, uncompressed, uncompressed, gzipped),
		modified:    g.Int64N(1 << 30), padding: pick(g, 0, 0, 1024),
	}}
	d.sketch.startLayer()
	return d
}

func (d *draft) keep(m member) {
	d.sketch.apply(m)
	d.layer.members = append(d.layer.members, m)
}

// offer keeps a member if it is ordinary, and sometimes if it is not.
func (d *draft) offer(m member) {
	if len(d.sketch.formsOf(m)) > 0 && !d.chance(d.oddness) {
		return
	}
	if m.form == ordinary {
		m.name = pick(d.generator, "", "", "./", "/") + strings.TrimPrefix(m.path(), "/")
		if m.isDirectory() && !strings.HasSuffix(m.name, "/") {
			m.name = path.Clean(m.name) + "/"
		}
	}
	d.keep(m)
}

// addOne adds a member, and lists its parents before it, after it or not at all.
func (d *draft) addOne() {
	m := d.member(d.sketch)
	if d.chance(d.oddness / 4) {
		m = d.oddMember()
	}
	var listed []member
	for _, parent := range parents(m.path()) {
		switch f := d.sketch.files[parent]; {
		case strings.Contains(parent, whiteoutPrefix):
		case f == nil || !f.listed.isDirectory():
			listed = append(listed, member{name: parent, state: d.attributes(tar.TypeDir, "")})
		case f.from != d.sketch.layer:
			listed = append(listed, member{name: parent, state: *f.listed})
		}
	}
	for _, next := range pick(d.generator, []member{m}, append(slices.Clone(listed), m), append([]member{m}, listed...)) {
		d.offer(next)
	}
}

func (g *generator) newLayer(below stack) layer {
	d := g.draft(below)
	for range g.IntN(6) {
		d.addOne()
	}
	return d.layer
}

func (g *generator) original() stack {
	var layers stack
	for range 1 + g.IntN(4) {
		layers = append(layers, g.newLayer(layers))
	}
	if g.chance(15) {
		l := &layers[g.IntN(len(layers))]
		for n := range 12 + g.IntN(20) {
			l.members = append(l.members, member{name: fmt.Sprintf("%s/%d", bulkDirectory, n), state: state{kind: tar.TypeReg, mode: 0o644, data: "one"}})
		}
	}
	return layers
}

var derivations = []string{"append", "rebuild", "drop", "reorder", "repeat", "squash", "recompress", "insert below"}

// derive applies up to three derivations, and names them.
func (g *generator) derive(original stack) (layers stack, steps []string) {
	layers = slices.Clone(original)
	for range pick(g, 1, 1, 2, 3) {
		step := pick(g, "append", "rebuild", pick(g, derivations...), pick(g, derivations...), pick(g, derivations...))
		n, other := g.IntN(len(layers)), g.IntN(len(layers))
		switch {
		case step == "append":
			layers = append(layers, g.newLayer(layers))
		case step == "rebuild":
			layers[n] = g.rebuild(layers[:n], layers[n])
		case step == "drop" && len(layers) > 1:
			layers = slices.Delete(layers, n, n+1)
		case step == "reorder" && n != other:
			layers[n], layers[other] = layers[other], layers[n]
		case step == "repeat":
			layers = slices.Insert(layers, other+1, layers[n])
		case step == "squash":
			layers = append(stack{g.squash(layers[:n+1])}, layers[n+1:]...)
		case step == "recompress":
			layers[n].compression = (layers[n].compression + pick[compression](g, 1, 2)) % 3
		case step == "insert below":
			layers = slices.Insert(layers, n, g.newLayer(layers[:n]))
		default:
			continue
		}
		steps = append(steps, step)
	}
	return layers, steps
}

// rebuild writes a layer again, with a few members lost, changed or added.
func (g *generator) rebuild(below stack, old layer) layer {
	d := g.draft(below)
	for _, m := range old.members {
		switch roll := g.IntN(2*len(old.members) + 4); {
		case roll == 0:
		case roll == 1:
			d.addOne()
			d.keep(m)
		case roll == 2 && m.form == ordinary:
			m.state = g.attributes(m.kind, m.data)
			d.keep(m)
		case roll < 6 && m.kind == tar.TypeReg:
			m.data += "+"
			fallthrough
		default:
			d.keep(m)
		}
	}
	return d.layer
}

// squash lists the merged tree in one layer, at times with children first.
func (g *generator) squash(layers stack) layer {
	merged, d := sketchOf(layers), g.draft(nil)
	paths := merged.paths()
	if g.chance(30) {
		slices.Reverse(paths)
	}
	listUnlisted := g.chance(70)
	for _, at := range paths {
		f := merged.files[at]
		m := member{name: at[1:], state: *f.listed}
		switch {
		case strings.Contains(m.xattrs, ".overlay."):
			m.form = overlayXattr
		case strings.Contains(m.xattrs, "trusted."):
			m.form = trustedXattr
		case strings.Contains(m.xattrs, "acl_default"):
			m.form = defaultACL
		case m.data == "0:0":
			m.form = whiteoutDevice
		}
		if f.from >= 0 || listUnlisted {
			d.keep(m)
		}
	}
	return d.layer
}
