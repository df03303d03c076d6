//go:build linux

package main

import (
	"archive/tar"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
	"github.com/klauspost/compress/gzip"

	"github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/internal/text"
)

// A tree is a folder, and where it goes in an image.
type tree struct{ dir, at string }

// An archive writes a layer and counts what is in it.
type archive struct {
	*tar.Writer
	entries, files int
	bytes          int64
	// enough, if not 0, is the number of files after which trees are cut short.
	enough int
}

func (b *bench) layer(fill func(*archive) error) (v1.Layer, *archive, error) {
	file, err := os.CreateTemp(b.dir, "layer-")
	if err != nil {
		return nil, nil, err
	}
	compressed := gzip.NewWriter(file)
	a := &archive{Writer: tar.NewWriter(compressed)}
	for _, step := range []func() error{func() error { return fill(a) }, a.Close, compressed.Close, file.Close} {
		if err := step(); err != nil {
			return nil, nil, err
		}
	}
	layer, err := tarball.LayerFromFile(file.Name(), tarball.WithMediaType(types.OCILayer))
	return layer, a, err
}

func (a *archive) add(header *tar.Header, content io.Reader) error {
	a.entries, a.bytes = a.entries+1, a.bytes+header.Size
	if err := a.WriteHeader(header); err != nil || header.Typeflag != tar.TypeReg {
		return err
	}
	a.files++
	_, err := io.CopyN(a, content, header.Size)
	return err
}

func (a *archive) addTree(t tree) error {
	return filepath.Walk(t.dir, func(file string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		if a.enough > 0 && a.files == a.enough {
			return filepath.SkipAll
		}
		link, _ := os.Readlink(file)
		header, err := tar.FileInfoHeader(info, link)
		if err != nil {
			return err
		}
		header.Name = path.Join(t.at, "."+file[len(t.dir):])
		if !info.Mode().IsRegular() {
			return a.add(header, nil)
		}
		content, err := os.Open(file)
		if err != nil {
			return err
		}
		defer func() { _ = content.Close() }()
		return a.add(header, content)
	})
}

// pushImage stores the test image, with a layer for each tree, as source:1.
func (b *bench) pushImage() error {
	b.image = testimage.SetEnv(testimage.Image(), "LOG_LEVEL", "info")
	var entries int
	var expanded int64
	for _, t := range b.trees {
		layer, a, err := b.layer(func(a *archive) error { return a.addTree(t) })
		if err != nil {
			return err
		}
		b.image, entries, expanded = testimage.Append(b.image, layer), entries+a.entries, expanded+a.bytes
	}
	b.facts = fmt.Sprintf("%d entries and %s, %s compressed", entries, text.Bytes(expanded), text.Bytes(storedSize(b.image)))
	b.expanded = expanded
	if err := b.push("source:1", b.image); err != nil {
		return err
	}
	// An image that is read from the registry is mounted, not uploaded, when pushed again.
	var err error
	b.image, err = remote.Image(testimage.Must(name.ParseReference(b.name("source:1"))), remote.WithContext(b.ctx))
	return err
}

func storedSize(image v1.Image) (size int64) {
	for _, layer := range testimage.Must(image.Manifest()).Layers {
		size += layer.Size
	}
	return size
}

func (b *bench) push(reference string, image v1.Image) error {
	return remote.Write(testimage.Must(name.ParseReference(b.name(reference))), image, remote.WithContext(b.ctx))
}

// pushSigned stores an image as :signed, and as :site with one config layer added.
func (b *bench) pushSigned(repository string, image v1.Image) error {
	err := b.push(repository+":signed", image)
	if err == nil {
		err = b.push(repository+":site", configured(image, "site"))
	}
	if err == nil {
		_, err = b.run(b.cli, "sign", "--key", b.key, b.name(repository+":signed"))
	}
	return err
}

func configured(image v1.Image, content string) v1.Image {
	return testimage.Append(image, testimage.Layer(testimage.File("etc/app/config.yaml", content)))
}

// tenfold adds a layer that makes the image ten times as large, compressed or not.
func (b *bench) tenfold() (v1.Image, error) {
	layer, _, err := b.layer(func(a *archive) error {
		content := io.MultiReader(io.LimitReader(rand.NewChaCha8([32]byte{}), 9*storedSize(b.image)), zeros{})
		return a.add(&tar.Header{Typeflag: tar.TypeReg, Name: "ballast", Mode: 0o644, Size: 9 * b.expanded}, content)
	})
	if err != nil {
		return nil, err
	}
	return testimage.Append(b.image, layer), nil
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
