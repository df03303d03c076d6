package verify

import (
	"context"
	"slices"

	"github.com/mtss-oci/mtss-oci/internal/cache"
	"github.com/mtss-oci/mtss-oci/internal/keys"
	"github.com/mtss-oci/mtss-oci/internal/signature"
	"github.com/mtss-oci/mtss-oci/pkg/layers"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

// An endorsement is a signature that a trusted signer made. Nothing else is ever
// compared with an image.
type endorsement struct {
	*filed
	statement *signature.Statement
	identity  keys.Identity
	// signers are the entries of the policy's list that accept the identity.
	signers []int
}

// endorsed keeps the signatures that are authentic for one of the signers,
// readable, and of the target's kind.
func (r *run) endorsed(ctx context.Context, found []*filed, signers []signer) (endorsements []endorsement) {
	for _, f := range found {
		if e := r.authenticate(ctx, f, signers); len(e.signers) > 0 {
			var err error
			if e.statement, err = f.envelope.Statement(); err == nil && (e.statement.File != nil) == (r.image.File != nil) {
				endorsements = append(endorsements, e)
			}
		}
	}
	return endorsements
}

type authentication struct {
	identity  keys.Identity
	authentic bool
}

func (r *run) authenticate(ctx context.Context, f *filed, signers []signer) endorsement {
	e := endorsement{filed: f}
	for n, s := range signers {
		// This takes no I/O, so it is not given up when time runs out.
		checked, err := cache.Fact[authentication]{
			Key: cache.Key{Kind: "proof", ID: f.envelope.ID.String(), With: s.Fingerprint()},
			Find: func(context.Context) (authentication, int64, error) {
				identity, err := f.envelope.Authenticate(s)
				return authentication{identity, err == nil}, int64(len(identity.ID)), nil
			},
		}.Get(context.WithoutCancel(ctx), r.facts)
		if err == nil && checked.authentic {
			e.identity, e.signers = checked.identity, append(e.signers, n)
		}
	}
	return e
}

// claims returns what the policy checks, for a signature that is used for these of its images.
func (e endorsement) claims(originals ...*layers.Original) policy.Claims {
	signed := e.statement.Claims
	claims := policy.Claims{Created: signed.CreatedAt(), Expires: signed.ExpiresAt(), Repository: signed.Repository, Annotations: signed.Annotations}
	if seen := e.identity.Time; !seen.IsZero() && seen.Before(claims.Created) {
		claims.Created = seen
	}
	claims.Digests = append(claims.Digests, e.statement.Digest().String())
	for _, original := range originals {
		claims.Digests = append(claims.Digests, original.Digest().String())
	}
	// Anyone can hide a digest of a redactable signature, perhaps just the revoked one.
	if slices.Contains(claims.Digests, "") {
		claims.Digests = nil
	}
	return claims
}

// A candidate is a signed original to compare an image with.
type candidate struct {
	endorsement
	original *layers.Original
	distance int
}

// rank puts the originals that need the least reading first.
func (r *run) rank(endorsements []endorsement, e *entry) (candidates []candidate) {
	for _, s := range endorsements {
		if record := s.statement.Image; r.wanted(s.statement) {
			c := candidate{endorsement: s, original: record.Closest(e.Image)}
			if c.original.Digest() != e.Digest() {
				c.distance = 1 + c.original.Distance(e.Image)
			}
			candidates = append(candidates, c)
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return a.distance - b.distance })
	return candidates
}
