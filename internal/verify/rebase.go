package verify

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mtss-oci/mtss-oci/pkg/layers"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

// tryRebases compares the image with the original as it would be on each signed
// base that the image starts with. It returns nil if no base was swapped.
func (r *run) tryRebases(ctx context.Context, c candidate, e *entry, start outcome, decide func([]layers.Change) policy.Verdict) (*outcome, error) {
	if r.policy.spec.Rebase == nil || c.original.Underlies(e.Image) {
		return nil, nil
	}
	signed := c.original.Summary()
	if signed.BaseLayers == 0 {
		return nil, nil
	}
	oldBase := signed.DiffIDs[:signed.BaseLayers]
	bases, err := r.findBases(ctx, e)
	if errors.Is(err, ErrPending) {
		return nil, err
	}
	var best *outcome
	why := "no signer of rebase.signers signed the image's first layers"
	for _, base := range bases {
		if slices.Equal(base.original.Summary().DiffIDs, oldBase) {
			continue
		}
		if refusal := r.policy.Rules.AcceptsBase(base.claims(base.original), r.now); refusal != nil {
			why = refusal.Error()
			continue
		}
		swapped, failure := r.compare(ctx, c, &base, e)
		if failure != nil {
			err = errors.Join(err, failure)
			continue
		}
		o := start
		if o.take(withBase(swapped, base), decide); o.admits() {
			return &o, nil
		}
		if best == nil {
			best = &o
		}
	}
	if now := e.DiffIDs(); best == nil && err == nil && !slices.Equal(now[:min(len(now), len(oldBase))], oldBase) {
		start.refusal = refused(Modified, "the base was replaced, and "+why)
		best = &start
	}
	return best, err
}

// withBase adds the swap to a copy of the changes.
func withBase(c compared, base candidate) compared {
	if c.diff != nil {
		diff := *c.diff
		swap := layers.Change{Block: fmt.Sprintf("base:%s@%s", base.statement.Claims.Repository, base.original.Digest()), Operation: layers.Modify}
		diff.Changes, c.diff = append([]layers.Change{swap}, diff.Changes...), &diff
	}
	return c
}

// findBases returns the images that the rebase signers signed and that this one
// starts with, the longest first.
func (r *run) findBases(ctx context.Context, e *entry) ([]candidate, error) {
	var s search
	places := r.places
	for _, name := range r.policy.spec.Rebase.Repositories {
		if strings.Contains(name, "*") {
			continue // a pattern says what to accept, but not where to look
		}
		place, err := r.openPlace(ctx, name)
		if err == nil {
			places = withPlace(places, place)
		} else if s.fail(err) != nil {
			return nil, err
		}
	}
	if err := s.add(ctx, r, places, e.starts...); err != nil {
		return nil, err
	}
	var bases []candidate
	for _, signed := range r.endorsed(ctx, s.found, r.policy.baseSigners) {
		if base := signed.statement.Image.Closest(e.Image); base.Digest() != "" && base.Underlies(e.Image) {
			bases = append(bases, candidate{signed, base, base.Distance(e.Image)})
		}
	}
	slices.SortStableFunc(bases, func(a, b candidate) int { return a.distance - b.distance })
	return bases, s.failure
}
