//go:build system

package differential

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/containerd/containerd/v2/pkg/archive"
	"golang.org/x/sys/unix"
)

// TestOverlay adds owners, devices and capabilities, and a real overlay mount.
func TestOverlay(t *testing.T) {
	// A tmpfs can host overlay layers even where the temporary folder is on an overlay itself.
	scratch := t.TempDir()
	if err := unix.Mount("tmpfs", scratch, "tmpfs", unix.MS_NODEV|unix.MS_NOSUID, "size=256m,mode=0700"); err != nil {
		t.Fatalf("cannot mount a tmpfs: %v; run this test as root", err)
	}
	t.Cleanup(func() { check(unix.Unmount(scratch, unix.MNT_DETACH)) })
	run(t, scratch, true, naive(true), runtime{name: "overlay", overlay: true, unpack: unpackOverlay})
}

// unpackOverlay does what containerd's overlay snapshotter and its applier do.
func unpackOverlay(ctx context.Context, folder string, archives [][]byte) (view, error) {
	create := func(name string) string {
		check(os.Mkdir(filepath.Join(folder, name), 0o755))
		return filepath.Join(folder, name)
	}
	var lower []string // the top layer first
	for n, layer := range archives {
		// The first layer has a bind mount, and so no overlay whiteouts.
		var options []archive.ApplyOpt
		if n > 0 {
			options = append(options, archive.WithConvertWhiteout(archive.OverlayConvertWhiteout), archive.WithParents(lower))
		}
		own := create(strconv.Itoa(n))
		if _, err := archive.Apply(ctx, own, bytes.NewReader(layer), options...); err != nil {
			return nil, err
		}
		lower = slices.Insert(lower, 0, own)
	}
	// An empty top layer stands for the container's own.
	merged, options := create("merged"), "lowerdir="+create("top")+":"+strings.Join(lower, ":")
	check(os.NewSyscallError("mount overlay", unix.Mount("overlay", merged, "overlay", unix.MS_RDONLY|unix.MS_NODEV|unix.MS_NOSUID, options)))
	defer func() { check(unix.Unmount(merged, unix.MNT_DETACH)) }()
	return readView(merged, true), nil
}
