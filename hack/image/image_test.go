package main

import (
	"archive/tar"
	"crypto/x509"
	"io"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/validate"
)

func TestImageIsValidNonRootAndReproducible(t *testing.T) {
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
	if err := validate.Image(image, validate.Fast); err != nil {
		t.Error(err)
	}
	config, err := image.ConfigFile()
	if err != nil || config.Config.User != "65532:65532" || config.Architecture != "arm64" {
		t.Errorf("config %+v, error %v", config, err)
	}
	files := map[string][]byte{}
	reader := tar.NewReader(mutate.Extract(image))
	for header, err := reader.Next(); err == nil; header, err = reader.Next() {
		if files[header.Name], err = io.ReadAll(reader); err != nil {
			t.Fatal(err)
		}
	}
	if string(files["webhook"]) != "program" || !x509.NewCertPool().AppendCertsFromPEM(files["etc/ssl/certs/ca-certificates.crt"]) {
		t.Error("the program or the CA roots are missing")
	}
}
