// Package testimage builds small images for tests, benchmarks and the demo.
// Its inputs are fixed by the caller's code, so it panics instead of failing.
package testimage

import (
	"archive/tar"
	"bytes"
	"io"
	"slices"
	"strings"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

// An Entry is one member of a layer's tar archive.
type Entry struct {
	tar.Header
	Content string
}

// File is a regular file with mode 0644.
func File(name, content string) Entry {
	return Entry{tar.Header{Typeflag: tar.TypeReg, Name: name, Mode: 0o644, Size: int64(len(content))}, content}
}

// Executable is a regular file with mode 0755.
func Executable(name, content string) Entry { return File(name, content).WithMode(0o755) }

// Dir is a directory with mode 0755.
func Dir(name string) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeDir, Name: name + "/", Mode: 0o755}}
}

// Symlink is a symbolic link.
func Symlink(name, target string) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeSymlink, Name: name, Linkname: target, Mode: 0o777}}
}

// HardLink is a second name for target, with mode 0644.
func HardLink(name, target string) Entry {
	return Entry{Header: tar.Header{Typeflag: tar.TypeLink, Name: name, Linkname: target, Mode: 0o644}}
}

// Whiteout removes name from the layers below.
func Whiteout(name string) Entry {
	base := strings.LastIndexByte(name, '/') + 1
	return File(name[:base]+".wh."+name[base:], "")
}

// Opaque hides what the layers below put in dir.
func Opaque(dir string) Entry { return File(dir+"/.wh..wh..opq", "") }

// WithMode sets the permission bits.
func (e Entry) WithMode(mode int64) Entry {
	e.Mode = mode
	return e
}

// WithOwner sets the user and group.
func (e Entry) WithOwner(uid, gid int) Entry {
	e.Uid, e.Gid = uid, gid
	return e
}

// WithXattr sets one extended attribute.
func (e Entry) WithXattr(name, value string) Entry {
	e.PAXRecords = map[string]string{"SCHILY.xattr." + name: value}
	return e
}

// Tar writes the entries as they are, in order.
func Tar(entries ...Entry) []byte {
	var archive bytes.Buffer
	writer := tar.NewWriter(&archive)
	for _, entry := range entries {
		check(writer.WriteHeader(&entry.Header))
		Must(io.WriteString(writer, entry.Content))
	}
	check(writer.Close())
	return archive.Bytes()
}

// Layer is a gzip layer of the entries.
func Layer(entries ...Entry) v1.Layer { return LayerFromTar(Tar(entries...)) }

// LayerFromTar compresses an archive, with gzip unless the options say otherwise.
func LayerFromTar(archive []byte, options ...tarball.LayerOption) v1.Layer {
	open := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(archive)), nil }
	options = append([]tarball.LayerOption{tarball.WithMediaType(types.OCILayer)}, options...)
	return Must(tarball.LayerFromOpener(open, options...))
}

// Image is an OCI image for linux/amd64 with these layers and an empty config.
func Image(layers ...v1.Layer) v1.Image {
	image := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	return Append(Configure(image, func(c *v1.ConfigFile) { c.OS, c.Architecture = "linux", "amd64" }), layers...)
}

// App is a small two-layer application with /usr/bin/app, /etc/app/config.yaml,
// /etc/app/auth.yaml and LOG_LEVEL=info. Each version has other top-layer bytes.
func App(version string) v1.Image {
	image := Image(
		Layer(Dir("etc"), File("etc/passwd", "root:x:0:0::/root:/bin/sh\n"),
			Dir("usr"), Dir("usr/bin"), Executable("usr/bin/sh", "shell"), Symlink("bin", "usr/bin")),
		Layer(Dir("etc"), Dir("etc/app"), File("etc/app/config.yaml", "port: 8080\n"), File("etc/app/auth.yaml", "required: true\n"),
			Dir("usr"), Dir("usr/bin"), Executable("usr/bin/app", "app "+version)),
	)
	return Configure(image, func(c *v1.ConfigFile) {
		c.Config = v1.Config{
			Env:        []string{"PATH=/usr/bin", "LOG_LEVEL=info"},
			Entrypoint: []string{"/usr/bin/app"},
			User:       "1000",
		}
	})
}

// Append adds layers on top.
func Append(image v1.Image, layers ...v1.Layer) v1.Image {
	return Must(mutate.AppendLayers(image, layers...))
}

// Configure edits a copy of the image's config.
func Configure(image v1.Image, edit func(*v1.ConfigFile)) v1.Image {
	config := Must(image.ConfigFile()).DeepCopy()
	edit(config)
	return Must(mutate.ConfigFile(image, config))
}

// SetEnv sets one variable.
func SetEnv(image v1.Image, name, value string) v1.Image {
	return Configure(image, func(c *v1.ConfigFile) {
		others := slices.DeleteFunc(c.Config.Env, func(entry string) bool { return strings.HasPrefix(entry, name+"=") })
		c.Config.Env = append(others, name+"="+value)
	})
}

// SetLabel sets one label.
func SetLabel(image v1.Image, key, value string) v1.Image {
	return Configure(image, func(c *v1.ConfigFile) {
		if c.Config.Labels == nil {
			c.Config.Labels = map[string]string{}
		}
		c.Config.Labels[key] = value
	})
}

// WithLayers keeps the image's config and replaces all of its layers.
func WithLayers(image v1.Image, layers ...v1.Layer) v1.Image {
	config := Must(image.ConfigFile())
	return Configure(Image(layers...), func(c *v1.ConfigFile) {
		c.Config, c.OS, c.Architecture, c.Variant = config.Config, config.OS, config.Architecture, config.Variant
	})
}

// Index lists the images under the platforms that their configs name.
func Index(images ...v1.Image) v1.ImageIndex {
	var entries []mutate.IndexAddendum
	for _, image := range images {
		entries = append(entries, mutate.IndexAddendum{Add: image, Descriptor: v1.Descriptor{Platform: Must(image.ConfigFile()).Platform()}})
	}
	return mutate.AppendManifests(empty.Index, entries...)
}

// Must panics on an error.
func Must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}
