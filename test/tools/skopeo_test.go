//go:build system

package tools

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/mtss-oci/mtss-oci/internal/verify"
)

func (w *workshop) skopeoCopy(t *testing.T, args ...string) {
	t.Helper()
	w.run(t, "skopeo", append([]string{"copy", "--quiet", "--src-tls-verify=false", "--dest-tls-verify=false"}, args...)...)
}

func (w *workshop) skopeoToOCI(t *testing.T) {
	target := w.beside("oci")
	w.skopeoCopy(t, "--format", "oci", "docker://"+w.app, "docker://"+target)
	r := w.verify(t, target)
	r.expect(t, true, verify.Equivalent)
	r.expectNotes(t, "Healthcheck", "Shell")
}

func (w *workshop) skopeoZstd(t *testing.T) {
	// skopeo would reuse the gzip blobs of a registry that has them, so the way leads through a layout.
	layout, target := "oci:"+t.TempDir()+":zstd", w.beside("zstd")
	w.skopeoCopy(t, "--dest-compress-format", "zstd", "docker://"+w.app, layout)
	w.skopeoCopy(t, "--preserve-digests", layout, "docker://"+target)
	if manifest := w.run(t, w.crane, "manifest", target); strings.Count(manifest, "tar+zstd") != 2 {
		t.Fatalf("skopeo did not recompress both layers: %s", manifest)
	}
	r := w.verify(t, target)
	r.expect(t, true, verify.Equivalent)
	r.expectNotes(t, "layer 0 was recompressed", "layer 1 was recompressed")
}

func (w *workshop) skopeoSaveAndLoad(t *testing.T) {
	archive, loaded := "docker-archive:"+filepath.Join(t.TempDir(), "app.tar"), w.host+"/site/app:loaded"
	w.skopeoCopy(t, "docker://"+w.app, archive+":example.com/app:saved")
	w.verify(t, archive, "--signed", w.app).expect(t, true, verify.Equivalent)

	// Loading from an archive compresses anew, unless skopeo remembers a blob to reuse.
	w.skopeoCopy(t, archive, "docker://"+loaded)
	status := verify.Equivalent
	if w.run(t, w.crane, "digest", loaded) == w.run(t, w.crane, "digest", w.app) {
		status = verify.Intact
	}
	w.verify(t, loaded, "--signature-repository", w.host+"/vendor/app").expect(t, true, status)
}

func (w *workshop) skopeoLayout(t *testing.T) {
	// The signature goes into the layout with mtss-oci, and skopeo then adds a converted image to it.
	dir := "oci:" + filepath.Join(t.TempDir(), "layout")
	w.run(t, w.cli, "copy", w.app, dir+":signed")
	w.skopeoCopy(t, "docker://"+w.app, dir+":converted")
	w.verify(t, dir+":signed").expect(t, true, verify.Intact)
	w.verify(t, dir+":converted").expect(t, true, verify.Equivalent)

	// skopeo can still read its image from the layout that both wrote.
	back := w.beside("from-layout")
	w.skopeoCopy(t, dir+":converted", "docker://"+back)
	w.verify(t, back).expect(t, true, verify.Equivalent)
}
