package main

import (
	"archive/tar"
	"bytes"
	"crypto/x509"
	"io"
	"os"
	"path/filepath"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
)

func TestImageIsNonRootAndReproducible(t *testing.T) {
	build := func() (v1.Image, v1.Hash) {
		image, err := assemble([]byte("program"), v1.Platform{OS: "linux", Architecture: "arm64"}, "1")
		if err != nil {
			t.Fatal(err)
		}
		digest, err := image.Digest()
		if err != nil {
			t.Fatal(err)
		}
		return image, digest
	}
	image, first := build()
	if _, second := build(); first != second {
		t.Errorf("two builds gave %s and %s", first, second)
	}
	archive := filepath.Join(t.TempDir(), "dist", "image.tar")
	if err := writeArchive(archive, mutate.AppendManifests(empty.Index, mutate.IndexAddendum{Add: image}), "localhost/webhook:1"); err != nil {
		t.Fatal(err)
	}
	written, err := os.ReadFile(archive)
	if err != nil {
		t.Fatal(err)
	}
	layout := untar(t, bytes.NewReader(written))
	if layout["oci-layout"] == nil || layout["blobs/sha256/"+first.Hex] == nil || !bytes.Contains(layout["index.json"], []byte("localhost/webhook:1")) {
		t.Errorf("the archive is not a layout of the image: %s", layout["index.json"])
	}
	config, err := image.ConfigFile()
	if err != nil || config.Config.User != "65532:65532" || config.Architecture != "arm64" {
		t.Errorf("config %+v, error %v", config, err)
	}
	files := untar(t, mutate.Extract(image))
	if string(files["webhook"]) != "program" || !x509.NewCertPool().AppendCertsFromPEM(files["etc/ssl/certs/ca-certificates.crt"]) {
		t.Error("the program or the CA roots are missing")
	}
}

func untar(t *testing.T, archive io.Reader) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	reader := tar.NewReader(archive)
	for header, err := reader.Next(); err == nil; header, err = reader.Next() {
		if files[header.Name], err = io.ReadAll(reader); err != nil {
			t.Fatal(err)
		}
	}
	return files
}
