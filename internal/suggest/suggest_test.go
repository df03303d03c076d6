package suggest

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"

	kubeyaml "sigs.k8s.io/yaml"

	"github.com/mtss-oci/mtss-oci/internal/gate"
	"github.com/mtss-oci/mtss-oci/internal/gate/gatetest"
	"github.com/mtss-oci/mtss-oci/internal/keys/keystest"
	"github.com/mtss-oci/mtss-oci/internal/policyfile"
	"github.com/mtss-oci/mtss-oci/internal/signature"
	ti "github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/internal/verify"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

func TestSpec(t *testing.T) {
	registry := gatetest.NewRegistry(t)
	signer, _, pem := keystest.NewKey(t)
	base := policy.Spec{Images: []string{"**"}, Signers: []policy.Signer{{Name: "on", PublicKey: pem}}}
	g := gate.Gate{Verifier: verify.New(verify.Options{})}
	suggest := func(references ...string) (policy.Spec, error) {
		return Spec(base, func(spec policy.Spec) (reports []*verify.Report, err error) {
			request := gate.Request{Policies: []*gate.Policy{gate.NewPolicy(t.Context(), "", "p", spec, gate.Sources{})}, Open: registry.Open}
			for _, reference := range references {
				request.Workload.Images = append(request.Workload.Images, gate.Image{Reference: reference})
			}
			for _, finding := range g.Check(t.Context(), request).Findings {
				reports, err = append(reports, finding.Report), errors.Join(err, finding.Err)
			}
			return reports, err
		})
	}
	app := ti.App("1")
	signed := registry.Push("app:1", app)
	registry.Sign(signed, signer)

	if spec, err := suggest(signed); err != nil || !reflect.DeepEqual(spec, base) {
		t.Errorf("an intact image needs no rule: %+v, %v", spec, err)
	}

	spec, err := suggest(signed, registry.Push("app:env", ti.SetEnv(app, "LOG_LEVEL", "debug")), registry.Push("app:files", ti.Append(app, ti.Layer(
		ti.File("opt/a/it's: [*]\n", ""), ti.Dir("spool").WithMode(0o777), ti.File("spool/x", ""), ti.Executable("usr/bin/app", "2"), ti.Whiteout("bin")))))
	if err != nil {
		t.Fatal(err)
	}
	written := ti.Must(YAML("team", Name("a.example/My_App"), spec))
	want := `apiVersion: mtss.dev/v1alpha1
kind: ModificationPolicy
metadata:
  name: my-app
  namespace: team
spec:
  images:
    - '**'
  signers:
    - name: 'on'
      publicKey: |
        ` + strings.ReplaceAll(strings.TrimSpace(pem), "\n", "\n        ") + `
  allow:
    - name: add
      blocks:
        - 'file:/opt/a/it''s: \[\*\]\x0a'
        - 'file:/spool'
        - 'file:/spool/x'
      operations: [Add]
    - name: modify
      blocks:
        - 'env:LOG_LEVEL'
      operations: [Modify]
    - name: modify-executable
      blocks:
        - 'file:/usr/bin/app'
      operations: [Modify]
      permit: [Executable]
    - name: remove-symlink
      blocks:
        - 'file:/bin'
      operations: [Remove]
      permit: [Symlink]
  maxChanges: 7
`
	if string(written) != want {
		t.Errorf("got\n%s\nwant\n%s", written, want)
	}
	var byKubectl policy.ModificationPolicy
	if err := kubeyaml.UnmarshalStrict(written, &byKubectl); err != nil || !reflect.DeepEqual(byKubectl.Spec, spec) {
		t.Errorf("kubectl would read %+v, %v", byKubectl.Spec, err)
	}
	if _, err := policyfile.Load([]string{policyfile.Stdin}, bytes.NewReader(written), policyfile.Options{}); err != nil {
		t.Error(err)
	}

	many := func(n int) string {
		entries := make([]ti.Entry, n)
		for i := range entries {
			entries[i] = ti.File(fmt.Sprint("data/", i), "")
		}
		return registry.Push(fmt.Sprint("app:many", n), ti.Append(app, ti.Layer(entries...)))
	}
	if spec, err := suggest(many(1500)); err != nil || len(spec.Allow) != 2 {
		t.Errorf("%d rules, %v", len(spec.Allow), err)
	}
	if _, err := suggest(many(15_000)); err == nil || !strings.Contains(err.Error(), "wildcards") {
		t.Errorf("too many changes: %v", err)
	}

	scoped := ti.Image(ti.Layer(ti.File("scoped", "")))
	registry.Sign(registry.Push("scoped:1", scoped), signer, func(o *signature.Options) { o.Allow = []string{"env:A"} })
	for reference, want := range map[string]string{
		registry.Push("scoped:2", ti.SetEnv(scoped, "B", "1")): "outside the signer's scope",
		registry.Push("unsigned:1", app):                       "signature",
	} {
		var refusal *Refusal
		if _, err := suggest(signed, reference); !errors.As(err, &refusal) || refusal.Image != 1 || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", reference, err)
		}
	}
}

func FuzzLiteral(f *testing.F) {
	for _, name := range []string{"a", " a ", "${a}", `\x41*?[]{}`, "\xff\ufffd\n\u202e", "é界"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		block := "label:" + name
		if pattern := Literal(block); name != "" && (!policy.MatchBlock(pattern, block) || policy.MatchBlock(pattern, block+"x")) {
			t.Fatalf("%q is not the pattern for %q", pattern, block)
		}
	})
}
