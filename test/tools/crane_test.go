//go:build system

package tools

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"

	"github.com/mtss-oci/mtss-oci/internal/keys/keystest"
	. "github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/internal/verify"
)

// appendWithCrane adds a layer that, as is usual with crane, lists no parents.
func (w *workshop) appendWithCrane(t *testing.T, base, target string, entries ...Entry) string {
	w.run(t, w.crane, "append", "--base", base, "--new_layer", write(t, "layer.tar", string(Tar(entries...))), "--new_tag", target)
	return target
}

func (w *workshop) craneAppend(t *testing.T) {
	site := w.appendWithCrane(t, w.app, w.beside("append"), File("etc/app/config.yaml", "port: 9090\n"), File("etc/app/site/extra.yaml", ""))
	changes := []string{"Modify file:/etc/app/config.yaml", "Add file:/etc/app/site", "Add file:/etc/app/site/extra.yaml"}
	w.verify(t, site, "--allow", "file:/etc/app/**").expect(t, true, verify.Modified, changes...)

	evil := w.appendWithCrane(t, site, w.beside("append-evil"), Executable("usr/bin/app", "evil"))
	w.verify(t, evil, "--allow", "file:/etc/app/**").expect(t, false, verify.Modified, append(changes, "Modify file:/usr/bin/app")...)
}

func (w *workshop) craneMutate(t *testing.T) {
	target := w.beside("mutate")
	w.run(t, w.crane, "mutate", w.app, "--env", "LOG_LEVEL=debug", "--label", "stage=prod", "--tag", target)
	w.verify(t, target, "--allow", "env:LOG_*", "--allow", "label:stage").
		expect(t, true, verify.Modified, "Modify env:LOG_LEVEL", "Add label:stage")

	w.run(t, w.crane, "mutate", w.app, "--entrypoint", "/bin/sh", "--user", "1000", "--tag", target)
	w.verify(t, target, "--allow", "env:LOG_*").expect(t, false, verify.Modified, "Modify config:Entrypoint", "Add config:User")
}

func (w *workshop) craneFlatten(t *testing.T) {
	flat := w.beside("flat")
	w.run(t, w.crane, "flatten", w.app, "--tag", flat)
	w.verify(t, flat).expect(t, false, verify.Unsigned)
	w.run(t, w.cli, "attach", w.app, flat)
	w.verify(t, flat).expect(t, true, verify.Equivalent)

	// One changed file among Debian's thousands, with no signed layer left.
	edited := w.appendWithCrane(t, w.app, w.beside("flat-edited"), File("etc/issue", "Welcome\n"))
	w.run(t, w.crane, "flatten", edited, "--tag", edited)
	w.verify(t, edited, "--signed", w.app, "--allow", "file:/etc/issue").expect(t, true, verify.Modified, "Modify file:/etc/issue")
}

func (w *workshop) craneOnePlatform(t *testing.T) {
	arm := Configure(App("arm"), func(c *v1.ConfigFile) { c.Architecture, c.Variant = "arm64", "v8" })
	index := w.push(t, "vendor/multi:signed", Index(App("amd"), arm))
	w.run(t, w.cli, "sign", "--key", w.private, index)

	kept, mirrored := w.host+"/vendor/multi:arm64", w.host+"/mirror/multi:arm64"
	for _, target := range []string{kept, mirrored} {
		w.run(t, w.crane, "copy", "--platform", "linux/arm64/v8", index, target)
	}
	w.verify(t, kept).expect(t, true, verify.Equivalent)
	w.verify(t, mirrored).expect(t, false, verify.Unsigned)
	w.verify(t, mirrored, "--signature-repository", w.host+"/vendor/multi").expect(t, true, verify.Equivalent)
}

const rebasePolicy = `apiVersion: mtss.dev/v1alpha1
kind: ClusterModificationPolicy
metadata: {name: rebase}
spec:
  images: ["%[1]s/vendor/**"]
  signers: [{publicKey: %[2]q}]
  rebase:
    repositories: ["%[1]s/base/debian"]
    signers: [{publicKey: %[3]q}]
`

func (w *workshop) craneRebase(t *testing.T) {
	distribution, distributionPublic := keystest.NewKeyFiles(t)
	policy := write(t, "policy.yaml", fmt.Sprintf(rebasePolicy, w.host, Must(os.ReadFile(w.public)), Must(os.ReadFile(distributionPublic))))
	w.run(t, w.cli, "sign", "--key", distribution, w.base)
	publish := func(tag, key string, image v1.Image) string {
		base := w.push(t, "base/debian:"+tag, image)
		if key != "" {
			w.run(t, w.cli, "sign", "--key", key, base)
		}
		return base
	}
	rebase := func(t *testing.T, base string) string {
		target := w.beside("on-" + base[strings.LastIndexByte(base, ':')+1:])
		w.run(t, w.crane, "rebase", w.app, "--old_base", w.base, "--new_base", base, "--tag", target)
		w.run(t, w.cli, "attach", w.app, target)
		return target
	}
	swap := func(base string) string {
		return "Modify base:" + w.host + "/base/debian@" + w.run(t, w.crane, "digest", base)
	}
	patched := func(version string) v1.Image {
		return Append(w.debian, dockerLayer(Dir("usr"), Dir("usr/bin"), Executable("usr/bin/openssl", version)))
	}
	slim := func(version string) v1.Image {
		layers := Append(empty.Image, dockerLayer(Dir("etc"), File("etc/os-release", version)), dockerLayer(Dir("tmp")), dockerLayer(Dir("var")))
		return Configure(layers, func(c *v1.ConfigFile) { c.OS, c.Architecture = "linux", "amd64" })
	}

	for shape, image := range map[string]func(string) v1.Image{"patched": patched, "slim": slim} {
		t.Run(shape, func(t *testing.T) {
			signed := publish(shape, distribution, image("good"))
			rebased := rebase(t, signed)
			w.verifyWith(t, "--policy", policy, rebased).expect(t, true, verify.Modified, swap(signed))
			if w.verify(t, rebased).Allowed {
				t.Error("a rebase is allowed without spec.rebase")
			}

			for tag, key := range map[string]string{"unsigned": "", "wrongly-signed": w.private} {
				r := w.verifyWith(t, "--policy", policy, rebase(t, publish(shape+"-"+tag, key, image(tag))))
				acceptsBase := slices.ContainsFunc(r.Changes, func(c verify.Change) bool { return c.Allowed })
				if r.Allowed || r.exit != 1 || r.Status != verify.Modified || acceptsBase {
					t.Errorf("%s base: got %+v", tag, r)
				}
			}

			smuggled := w.appendWithCrane(t, signed, signed+"-smuggled", File("etc/ld.so.preload", "/evil.so"))
			w.verifyWith(t, "--policy", policy, rebase(t, smuggled)).expect(t, false, verify.Modified, swap(signed), "Add file:/etc/ld.so.preload")
		})
	}
}
