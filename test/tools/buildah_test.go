//go:build system

package tools

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	. "github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/internal/verify"
)

func corporateCA(t *testing.T) string {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		t.Fatal(err)
	}
	ca := &x509.Certificate{Subject: pkix.Name{CommonName: "Corporate CA"}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: Must(x509.CreateCertificate(rand.Reader, ca, ca, public, private))}))
}

func (w *workshop) buildah(t *testing.T) {
	storage, files := t.TempDir(), filepath.Dir(write(t, "corporate.crt", corporateCA(t)))
	if err := os.WriteFile(filepath.Join(files, "config.yaml"), []byte("port: 9090\n"), 0o644); err != nil {
		t.Fatal(err)
	}
	buildah := []string{"--root", filepath.Join(storage, "root"), "--runroot", filepath.Join(storage, "run"), "--storage-driver", "vfs"}
	for _, c := range []struct {
		name, format, steps string
		flags, changes      []string
	}{
		{
			name: "env", format: "docker", steps: "ENV LOG_LEVEL=debug",
			flags: []string{"--allow", "env:LOG_LEVEL"}, changes: []string{"Modify env:LOG_LEVEL"},
		},
		{
			name: "copy", format: "oci", steps: "COPY config.yaml /etc/app/",
			flags: []string{"--allow", "file:/etc/app/*"}, changes: []string{"Modify file:/etc/app/config.yaml"},
		},
		{
			name: "run", format: "oci", steps: "COPY corporate.crt /usr/local/share/ca-certificates/\nRUN update-ca-certificates",
			flags: []string{"--allow", "file:/usr/local/share/ca-certificates/*", "--allow", "file:/etc/ssl/certs/*", "--permit", "symlink"},
			changes: []string{
				"Add file:/usr/local/share/ca-certificates/corporate.crt", "Modify file:/etc/ssl/certs/ca-certificates.crt",
				"Add file:/etc/ssl/certs/corporate.pem", "Add file:/etc/ssl/certs/HASH.0",
			},
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			target, recipe := w.beside("buildah-"+c.name), write(t, "Containerfile", "FROM "+w.app+"\n"+c.steps+"\n")
			w.run(t, "buildah", slices.Concat(buildah, []string{
				"build", "--isolation", "chroot", "--tls-verify=false", "--format", c.format, "--file", recipe, "--tag", target, files,
			})...)
			w.run(t, "buildah", slices.Concat(buildah, []string{"push", "--tls-verify=false", target})...)
			w.verify(t, target, c.flags...).expect(t, true, verify.Modified, c.changes...)
		})
	}
}
