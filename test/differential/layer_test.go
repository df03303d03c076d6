package differential

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"path"
	"strings"
	"time"
)

const (
	whiteoutPrefix = ".wh."
	opaqueMarker   = ".wh..wh..opq"
)

// A state is all that counts of an entry, in an archive or on disk.
type state struct {
	kind     byte // a tar type
	mode     int64
	uid, gid int
	// data is a file's content, a link's target or a device's "major:minor".
	data string
	// xattrs holds sorted "name=value" lines.
	xattrs string
}

var plainDirectory = state{kind: tar.TypeDir, mode: 0o755}

func (s state) isDirectory() bool { return s.kind == tar.TypeDir }
func (s state) executable() bool  { return s.kind == tar.TypeReg && s.mode&0o111 != 0 }

func (s state) privileged() bool {
	return s.mode&0o6000 != 0 || strings.Contains(s.xattrs, "security.") || strings.Contains(s.xattrs, "system.") ||
		s.kind == tar.TypeChar || s.kind == tar.TypeBlock || s.kind == tar.TypeFifo
}

// onDisk leaves out the trusted.* attributes, which containerd does not set.
func (s state) onDisk() state {
	listed := s.xattrs
	s.xattrs = ""
	for line := range strings.Lines(listed) {
		if !strings.HasPrefix(line, "trusted.") {
			s.xattrs += line
		}
	}
	return s
}

func (s state) String() string {
	if s.kind == 0 {
		return "nothing"
	}
	return fmt.Sprintf("%c %04o %d:%d %q %q", s.kind, s.mode, s.uid, s.gid, s.data, s.xattrs)
}

// A member is one entry of an archive.
type member struct {
	name string
	state
	// form is set if the member is odd wherever it stands.
	form form
}

func (m member) path() string { return path.Clean("/" + m.name) }

func whiteout(at string) member {
	return member{name: path.Join(path.Dir(at), whiteoutPrefix+path.Base(at)), state: state{kind: tar.TypeReg}}
}

func opaque(directory string) member {
	return member{name: path.Join(directory, opaqueMarker), state: state{kind: tar.TypeReg}}
}

type compression int

const (
	uncompressed compression = iota
	gzipped
	zstandard
)

type layer struct {
	members     []member
	compression compression
	// modified is the time of every entry, which changes the diff ID and nothing else.
	modified int64
	// padding counts zero bytes after the end marker.
	padding int
}

type stack []layer

func (s stack) String() string {
	var text strings.Builder
	for n, l := range s {
		fmt.Fprintf(&text, "  layer %d (time %d, compression %d)\n", n, l.modified, l.compression)
		for _, m := range l.members {
			if !strings.Contains(m.name, bulkDirectory+"/") || *verbose {
				fmt.Fprintf(&text, "    %-20s %s %s\n", m.name, m.state, m.form)
			}
		}
	}
	return text.String()
}

func (s stack) archives() [][]byte {
	var archives [][]byte
	for _, l := range s {
		archives = append(archives, l.archive())
	}
	return archives
}

// sparseStandIn gets sparse records past archive/tar, which refuses to write them.
const sparseStandIn = "GNU.SPARSE."

func (l layer) archive() []byte {
	var archive bytes.Buffer
	writer := tar.NewWriter(&archive)
	trailer := make([]byte, l.padding)
	for _, m := range l.members {
		if m.form == trailingData {
			trailer = append(trailer, layer{members: []member{{name: m.name, state: m.state}}}.archive()...)
			continue
		}
		check(writer.WriteHeader(m.header(l.modified)))
		if m.kind == tar.TypeReg && m.form != globalHeader {
			must(io.WriteString(writer, m.data))
		}
	}
	check(writer.Close())
	return append(bytes.ReplaceAll(archive.Bytes(), []byte(sparseStandIn), []byte("GNU.sparse.")), trailer...)
}

func (m member) header(modified int64) *tar.Header {
	if m.form == globalHeader {
		return &tar.Header{Typeflag: tar.TypeXGlobalHeader, Name: m.name, PAXRecords: map[string]string{"uid": "7"}}
	}
	header := &tar.Header{
		Typeflag: m.kind, Name: m.name, Mode: m.mode, Uid: m.uid, Gid: m.gid,
		ModTime: time.Unix(modified, 0), PAXRecords: map[string]string{},
	}
	switch m.kind {
	case tar.TypeReg:
		header.Size = int64(len(m.data))
	case tar.TypeLink, tar.TypeSymlink:
		header.Linkname = m.data
	case tar.TypeChar, tar.TypeBlock:
		must(fmt.Sscanf(m.data, "%d:%d", &header.Devmajor, &header.Devminor))
	}
	for line := range strings.Lines(m.xattrs) {
		name, value, _ := strings.Cut(strings.TrimSuffix(line, "\n"), "=")
		header.PAXRecords["SCHILY.xattr."+name] = value
	}
	switch m.form {
	case sparseFile: // a hole of two bytes, then the data
		header.PAXRecords[sparseStandIn+"size"] = fmt.Sprint(2 + len(m.data))
		header.PAXRecords[sparseStandIn+"numblocks"] = "1"
		header.PAXRecords[sparseStandIn+"map"] = fmt.Sprint("2,", len(m.data))
	case needlessSize:
		header.Size = 512
	}
	return header
}

// must panics if the test's own machinery fails.
func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
