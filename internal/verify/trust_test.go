package verify_test

import (
	"context"
	"strings"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"

	"github.com/mtss-oci/mtss-oci/internal/keys"
	"github.com/mtss-oci/mtss-oci/internal/keys/keystest"
	"github.com/mtss-oci/mtss-oci/internal/signature"
	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	. "github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/internal/verify"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

func digestIn(reference string) string { return reference[strings.Index(reference, "@")+1:] }

func TestThreshold(t *testing.T) {
	w := newWorld(t, storetest.Options{})
	auditor, alias := newParty(t, "auditor"), policy.Signer{Name: "alias", PublicKey: "\n" + w.vendor.trusted.PublicKey}
	p := w.policy(func(s *policy.Spec) { s.Signers, s.Threshold = append(s.Signers, alias, auditor.trusted), 2 })
	index, derived := w.push("app:1", Index(app)), w.push("app:site", site)
	w.sign(index, w.vendor)
	w.sign(index, w.vendor)
	w.expect(index, p, "denied intact: 1 signer of the 2 required")

	w.sign(derived, auditor) // not the same original
	w.wait(2 * time.Second)
	w.expect(derived, p, "denied intact: 1 signer of the 2 required")

	// Signing a platform and signing its index are signing the same image.
	w.sign(w.push("app:amd64", app), auditor, func(o *signature.Options) { o.Allow = []string{"env:*"} })
	w.wait(2 * time.Second)
	if report := w.expect(w.push("app:env", SetEnv(app, "LOG_LEVEL", "debug")), p, "allowed modified"); len(report.Signers) != 2 {
		t.Errorf("signers = %v", report.Signers)
	}
	w.expect(w.push("app:file", Append(app, Layer(File("etc/app/x", "")))), p, "denied modified: 1 signer of the 2 required")
}

func TestCountersignedChanges(t *testing.T) {
	w := newWorld(t, storetest.Options{})
	platform := newParty(t, "platform")
	p := w.policy(func(s *policy.Spec) { s.Allow[0].SignedBy = []policy.Signer{platform.trusted} })
	w.sign(w.push("app:1", app), w.vendor)
	w.sign("app:1", platform) // the original, not the change
	w.expect(w.push("app:site", site), p, `denied modified: needs a signature on this image by "platform"`)

	w.sign("app:site", platform, func(o *signature.Options) { o.Expires = time.Now().Add(time.Hour) })
	w.sign(w.push("app:evil", evil), platform)
	w.sign(w.push("app:2", App("2")), platform)
	w.wait(2 * time.Second)
	w.expect("app:site", p, "allowed modified")
	w.expect(w.push("app:more", SetEnv(site, "LOG_LEVEL", "trace")), p, "denied modified")
	w.expect("app:evil", p, "denied modified: /usr/bin/app")
	w.expect("app:2", p, "denied invalid")
	w.wait(time.Hour)
	w.expect("app:site", p, "denied modified")
}

func TestClaimsOutliveNoCache(t *testing.T) {
	w := newWorld(t, storetest.Options{})
	index := w.push("app:1", Index(app))
	w.sign(index, w.vendor, func(o *signature.Options) {
		o.Expires, o.Annotations = time.Now().Add(30*time.Minute), map[string]string{"stage": "prod"}
	})
	requiring := func(r policy.Require) func(*policy.Spec) { return func(s *policy.Spec) { s.Require = &r } }
	revoking := func(d string) func(*policy.Spec) { return func(s *policy.Spec) { s.Revoked = []string{d} } }
	images := map[string]string{index: "intact", w.push("app:site", site): "modified"}
	w.wait(10 * time.Minute)
	for image, status := range images {
		w.expect(image, w.policy(requiring(policy.Require{Repository: w.name("app"), Annotations: map[string]string{"stage": "prod"}, MaxAge: "1h"})), "allowed "+status)
		w.expect(image, w.policy(requiring(policy.Require{Repository: w.name("other")})), "denied invalid: made for repository")
		w.expect(image, w.policy(requiring(policy.Require{Annotations: map[string]string{"stage": "dev"}})), "denied invalid: annotation")
		w.expect(image, w.policy(requiring(policy.Require{MaxAge: "5m"})), "denied invalid: maxAge")
		for _, revoked := range []string{digestIn(index), Must(app.Digest()).String(), digestIn(image)} {
			w.expect(image, w.policy(revoking(revoked)), "denied invalid: revoked")
		}
	}
	w.wait(21 * time.Minute)
	for image := range images {
		w.expect(image, w.policy(), "denied invalid: expired")
	}
}

func TestRebases(t *testing.T) {
	w := newWorld(t, storetest.Options{})
	maintainer, own := newParty(t, "maintainer"), Must(app.Layers())
	base := func(version string) []v1.Layer {
		return []v1.Layer{Layer(Dir("etc"), File("etc/os-release", version)), Layer(File("etc/patch", version))}
	}
	onto := func(base []v1.Layer, more ...v1.Layer) v1.Image {
		return WithLayers(app, append(append(base[:len(base):len(base)], more...), own[1])...)
	}
	p := w.policy(func(s *policy.Spec) {
		s.Rebase = &policy.Rebase{Repositories: []string{w.name("base")}, Signers: []policy.Signer{maintainer.trusted}}
	})
	w.sign(w.push("base:1", Image(own[0])), maintainer)
	w.sign(w.push("app:1", app), w.vendor, func(o *signature.Options) { o.Base = w.source("base:1") })
	good, patched := w.push("base:good", Image(base("good")...)), []v1.Layer{own[0], Layer(File("etc/fix", ""))}
	w.sign(good, maintainer)
	w.sign(w.push("base:patched", Image(patched...)), maintainer)
	w.sign(w.push("base:wrong", Image(base("wrong")...)), w.vendor)
	w.sign(w.push("other:1", Image(base("other")...)), maintainer)
	w.attach("other:1", w.push("base:other", Image(base("other")...)))

	w.registry.Reset()
	if report := w.expect(w.push("app:good", onto(base("good"))), p, "allowed modified"); len(report.Changes) != 1 || report.Changes[0].Block != "base:"+w.name(good) {
		t.Errorf("changes = %+v", report.Changes)
	}
	if w.fetched(Must(base("good")[0].Digest()).String()) > 0 {
		t.Error("the signed base was downloaded")
	}
	w.expect(w.push("app:patched", onto(patched)), p, "allowed modified")
	w.expect(w.push("app:site", Append(onto(base("good")), Layer(File("etc/app/site.yaml", "")))), p, "allowed modified")
	w.expect(w.push("app:unsigned", onto(base("unsigned"))), p, "denied modified: no signer of rebase.signers")
	w.expect(w.push("app:wrong", onto(base("wrong"))), p, "denied modified: no signer of rebase.signers")
	w.expect(w.push("app:other", onto(base("other"))), p, "denied modified: rebase.repositories does not list")
	w.expect(w.push("app:smuggled", onto(base("good"), Layer(File("etc/ld.so.preload", "")))), p, "denied modified: ld.so.preload")
	w.expect(w.push("app:root", Configure(onto(base("good")), func(c *v1.ConfigFile) { c.Config.User = "0" })), p, "denied modified: config:User")
	w.expect("app:good", w.policy(), "denied unsigned")
	w.expect("app:good", w.policy(func(s *policy.Spec) { s.Rebase, s.Revoked = p.Rules.Spec().Rebase, []string{digestIn(good)} }), "denied modified: revoked")

	// Without the signer's mark, no policy can swap the base.
	w.sign(w.push("unmarked:1", app), w.vendor)
	w.attach("unmarked:1", w.push("unmarked:good", onto(base("good"))))
	w.expect("unmarked:good", p, "denied modified: file:/etc/os-release")
}

// anyOf stands for a subjectPattern: one entry of the policy that accepts several identities.
type anyOf []keys.Verifier

func (a anyOf) Hint() string        { return a[0].Hint() }
func (a anyOf) Fingerprint() string { return "any of " + a[0].Fingerprint() }
func (a anyOf) Verify(message []byte, proof keys.Proof) (identity keys.Identity, err error) {
	for _, verifier := range a {
		if identity, err = verifier.Verify(message, proof); err == nil {
			break
		}
	}
	return identity, err
}

func TestOnePatternCountsOnce(t *testing.T) {
	w, absent := newWorld(t, storetest.Options{}), newParty(t, "absent")
	first, firstKey, _ := keystest.NewKey(t)
	second, secondKey, _ := keystest.NewKey(t)
	_, thirdKey, _ := keystest.NewKey(t)
	w.sign(w.push("app:1", app), party{Signer: first})
	w.sign("app:1", party{Signer: second})
	with := func(other keys.Verifier) *verify.Policy {
		rules := Must(policy.Compile(policy.Spec{Images: []string{"**"}, Signers: []policy.Signer{w.vendor.trusted, absent.trusted}, Threshold: 2}))
		return Must(verify.NewPolicy(t.Context(), "test", rules, func(_ context.Context, s policy.Signer) (keys.Verifier, error) {
			return map[string]keys.Verifier{"vendor": anyOf{secondKey, firstKey}, "absent": other}[s.Name], nil
		}))
	}
	w.expect("app:1", with(thirdKey), "denied intact: 1 signer of the 2 required")
	w.expect("app:1", with(firstKey), "allowed intact")
}
