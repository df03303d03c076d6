package policy

import (
	"strings"
	"testing"
	"time"
)

func TestAccepts(t *testing.T) {
	now := time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)
	good, revoked := "sha256:"+strings.Repeat("a", 64), "sha256:"+strings.Repeat("b", 64)
	p := compile(t, Spec{
		Require: &Require{Repository: "Registry.example.com:443/vendor/*", Annotations: map[string]string{"stage": "prod", "empty": ""}, MaxAge: "1d12h"},
		Revoked: []string{revoked},
		Rebase:  &Rebase{Repositories: []string{"registry.example.com/vendor/app"}, Signers: []Signer{{PublicKey: "unread"}}},
	})
	for name, c := range map[string]struct {
		edit       func(*Claims)
		want, base string
	}{
		"good":          {func(*Claims) {}, "", ""},
		"expires later": {func(c *Claims) { c.Expires = now.Add(time.Second) }, "", ""},
		"expires now":   {func(c *Claims) { c.Expires = now }, "expired", "expired"},
		"revoked":       {func(c *Claims) { c.Digests = append(c.Digests, revoked) }, "is revoked", "is revoked"},
		"redacted":      {func(c *Claims) { c.Digests = nil }, "redaction hid", "redaction hid"},
		"elsewhere":     {func(c *Claims) { c.Repository = "registry.example.com/vendor/a/b" }, "requires", "does not list"},
		"nowhere":       {func(c *Claims) { c.Repository = "" }, "requires", "does not list"},
		"no annotation": {func(c *Claims) { delete(c.Annotations, "empty") }, "lacks", ""},
		"other value":   {func(c *Claims) { c.Annotations["stage"] = "dev\n" }, `"stage=dev\n"`, ""},
		"just in age":   {func(c *Claims) { c.Created = now.Add(-36 * time.Hour) }, "", ""},
		"too old":       {func(c *Claims) { c.Created = now.Add(-36*time.Hour - time.Second) }, "maxAge is 1d12h", ""},
		"skewed":        {func(c *Claims) { c.Created = now.Add(time.Minute) }, "", ""},
		"future":        {func(c *Claims) { c.Created = now.Add(time.Hour) }, "in the future", ""},
		"no time":       {func(c *Claims) { c.Created = time.Time{} }, "no time", ""},
	} {
		claims := Claims{
			Digests: []string{good}, Created: now, Repository: "registry.example.com/vendor/app",
			Annotations: map[string]string{"stage": "prod", "empty": "", "more": "x"},
		}
		c.edit(&claims)
		check := func(err error, want string) {
			if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %q", name, err, want)
			}
		}
		check(p.Accepts(claims, now), c.want)
		check(p.AcceptsBase(claims, now), c.base)
	}

	plain := compile(t, Spec{})
	if err := plain.Accepts(Claims{Created: now.Add(time.Hour)}, now); err != nil {
		t.Errorf("a policy that requires nothing: %v", err)
	}
	if plain.AcceptsBase(Claims{Repository: "docker.io/library/debian"}, now) == nil {
		t.Error("a policy without rebase accepts a base")
	}
}
