package policy

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// clockSkew is how far ahead of the verifier a signer's clock may be.
const clockSkew = 5 * time.Minute

// Claims are what an authentic signature says about itself.
type Claims struct {
	// Digests are those of the signed index and manifests; empty if redaction hid them.
	Digests []string
	// Expires is zero for a signature that never does.
	Created, Expires time.Time
	// Repository is the normalised name that the signature was made for.
	Repository  string
	Annotations map[string]string
}

// Accepts says why a signature does not count: it has expired, is revoked, or
// lacks what the policy requires.
func (p *Policy) Accepts(c Claims, now time.Time) error {
	if err := p.inForce(c, now); err != nil {
		return err
	}
	require := p.spec.Require
	if require == nil {
		return nil
	}
	if p.repository != nil && (c.Repository == "" || !p.repository.match(c.Repository)) {
		return fmt.Errorf("the signature was made for repository %s, and the policy requires %s", quote(c.Repository), quote(require.Repository))
	}
	for _, key := range slices.Sorted(maps.Keys(require.Annotations)) {
		want := require.Annotations[key]
		if got, found := c.Annotations[key]; !found {
			return fmt.Errorf("the signature lacks the annotation %s, which the policy requires", quote(key+"="+want))
		} else if got != want {
			return fmt.Errorf("the signature has the annotation %s, and the policy requires %s", quote(key+"="+got), quote(want))
		}
	}
	switch {
	case p.maxAge == 0:
	case c.Created.IsZero():
		return errors.New("the signature states no time, and the policy has a maxAge")
	case c.Created.After(now.Add(clockSkew)):
		return fmt.Errorf("the signature is dated %s, in the future, and the policy has a maxAge", stamp(c.Created))
	case now.Sub(c.Created) > p.maxAge:
		return fmt.Errorf("the signature was made at %s, and the policy's maxAge is %s", stamp(c.Created), require.MaxAge)
	}
	return nil
}

// AcceptsBase says why a signature does not make its image a new base: it has
// expired, is revoked, or was made for a repository that rebase does not list.
func (p *Policy) AcceptsBase(c Claims, now time.Time) error {
	if p.spec.Rebase == nil {
		return errors.New(reasonNoRebase)
	}
	if c.Repository == "" || !p.bases.match(c.Repository) {
		return fmt.Errorf("the base was signed for repository %s, which rebase.repositories does not list", quote(c.Repository))
	}
	return p.inForce(c, now)
}

func (p *Policy) inForce(c Claims, now time.Time) error {
	if !c.Expires.IsZero() && !now.Before(c.Expires) {
		return fmt.Errorf("the signature expired at %s", stamp(c.Expires))
	}
	if len(p.revoked) > 0 && len(c.Digests) == 0 {
		return errors.New("redaction hid the signed digest, so it cannot be checked against the policy's revoked list")
	}
	for _, digest := range c.Digests {
		if p.revoked[digest] {
			return fmt.Errorf("the signed image %s is revoked", digest)
		}
	}
	return nil
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func (p *Policy) compileClaims(c *checker) {
	if c.count("spec.revoked", len(p.spec.Revoked), 0, 4096) {
		p.revoked = make(map[string]bool, len(p.spec.Revoked))
		for i, digest := range p.spec.Revoked {
			hex, found := strings.CutPrefix(digest, "sha256:")
			if !found || len(hex) != 64 || strings.Trim(hex, "0123456789abcdef") != "" {
				c.fail(item("spec.revoked", i), "%s is not a digest; write sha256: and 64 lower-case hex digits", quote(digest))
			}
			p.revoked[digest] = true
		}
	}
	require := p.spec.Require
	if require == nil {
		return
	}
	if require.Repository != "" {
		p.repository = c.imagePattern("spec.require.repository", require.Repository)
	}
	c.count("spec.require.annotations", len(require.Annotations), 0, 64)
	if require.MaxAge != "" {
		if p.maxAge = parseAge(require.MaxAge); p.maxAge == 0 {
			c.fail("spec.require.maxAge", "%s is not an age above zero, such as 90d or 12h30m, with up to five digits a unit", quote(require.MaxAge))
		}
	}
}

// parseAge returns zero for a malformed age. Five digits a unit cannot overflow.
func parseAge(age string) time.Duration {
	parts := regexp.MustCompile(`^(?:(\d{1,5})d)?(?:(\d{1,5})h)?(?:(\d{1,5})m)?(?:(\d{1,5})s)?$`).FindStringSubmatch(age)
	if parts == nil {
		return 0
	}
	var total time.Duration
	for i, unit := range []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second} {
		if n, err := strconv.Atoi(parts[i+1]); err == nil {
			total += time.Duration(n) * unit
		}
	}
	return total
}
