package differential

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/containerd/containerd/v2/pkg/archive"
	"golang.org/x/sys/unix"
)

// A view is what a container would see, by path, without the root.
type view map[string]state

// A runtime unpacks layers in an empty folder. It fails if containerd does.
type runtime struct {
	name    string
	overlay bool
	unpack  func(ctx context.Context, folder string, archives [][]byte) (view, error)
}

// naive unpacks each layer onto the merged tree, as the native snapshotter does.
func naive(root bool) runtime {
	var options []archive.ApplyOpt
	if !root {
		options = append(options, archive.WithNoSameOwner())
	}
	return runtime{name: "naive", unpack: func(ctx context.Context, folder string, archives [][]byte) (view, error) {
		for _, layer := range archives {
			if _, err := archive.Apply(ctx, folder, bytes.NewReader(layer), options...); err != nil {
				return nil, err
			}
		}
		return readView(folder, root), nil
	}}
}

// look returns nil if the runtime cannot unpack the image, which then never runs there.
func (r runtime) look(ctx context.Context, scratch string, i *image) view {
	folder := must(os.MkdirTemp(scratch, ""))
	defer func() { check(os.RemoveAll(folder)) }()
	seen, err := r.unpack(ctx, folder, i.archives)
	if err != nil {
		return nil
	}
	return seen
}

func readView(folder string, owners bool) view {
	seen := view{}
	var walk func(directory string)
	walk = func(directory string) {
		for _, child := range must(os.ReadDir(folder + directory)) {
			at := directory + "/" + child.Name()
			var info unix.Stat_t
			err := unix.Lstat(folder+at, &info)
			if errors.Is(err, unix.ENOENT) {
				continue // overlay lists a whiteout that has nothing to hide, but never opens it
			}
			check(err)
			s := readState(folder+at, &info)
			if owners {
				s.uid, s.gid = int(info.Uid), int(info.Gid)
			}
			if seen[at] = s; s.isDirectory() {
				walk(at)
			}
		}
	}
	walk("")
	return seen
}

func readState(file string, info *unix.Stat_t) state {
	s := state{mode: int64(info.Mode & 0o7777), xattrs: readXattrs(file)}
	device := fmt.Sprintf("%d:%d", unix.Major(info.Rdev), unix.Minor(info.Rdev))
	switch info.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		s.kind, s.data = tar.TypeReg, string(must(os.ReadFile(file)))
	case unix.S_IFDIR:
		s.kind = tar.TypeDir
	case unix.S_IFLNK:
		s.kind, s.data = tar.TypeSymlink, must(os.Readlink(file))
	case unix.S_IFCHR:
		s.kind, s.data = tar.TypeChar, device
	case unix.S_IFBLK:
		s.kind, s.data = tar.TypeBlock, device
	default:
		s.kind = tar.TypeFifo
	}
	return s
}

func readXattrs(file string) string {
	var buffer [512]byte
	names := strings.Split(string(buffer[:must(unix.Llistxattr(file, buffer[:]))]), "\x00")
	slices.Sort(names)
	lines := ""
	for _, name := range names {
		if name != "" && name != "security.selinux" { // that one comes from the host
			lines += name + "=" + string(buffer[:must(unix.Lgetxattr(file, name, buffer[:]))]) + "\n"
		}
	}
	return lines
}
