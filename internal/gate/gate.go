// Package gate is the admission decision that the webhook and the command line
// share: which policies apply to a workload's images, and what they answer.
package gate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/mtss-oci/mtss-oci/internal/store"
	"github.com/mtss-oci/mtss-oci/internal/text"
	"github.com/mtss-oci/mtss-oci/internal/verify"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

// Unmatched says what happens to an image that no cluster policy matches.
type Unmatched string

// The settings. The zero value allows.
const (
	AllowUnmatched Unmatched = "allow"
	WarnUnmatched  Unmatched = "warn"
	DenyUnmatched  Unmatched = "deny"
)

// ParseUnmatched reads the setting from a flag.
func ParseUnmatched(s string) (Unmatched, error) {
	if u := Unmatched(s); u == AllowUnmatched || u == WarnUnmatched || u == DenyUnmatched {
		return u, nil
	}
	return "", fmt.Errorf("%q is not allow, warn or deny", s)
}

// The causes of a finding that has no report.
var (
	ErrBadReference = errors.New("bad image reference")
	ErrUnmatched    = errors.New("no policy matches")
	ErrBroken       = errors.New("the policy is not ready")
	ErrUnchecked    = errors.New("could not check")
	ErrNotPinned    = errors.New("must be pinned to a digest")
)

// A Gate judges workloads. It is safe for concurrent use.
type Gate struct {
	Verifier  *verify.Verifier
	Unmatched Unmatched
}

// A Request is one workload to judge.
type Request struct {
	Workload  Workload
	Namespace string
	// NamespaceLabels is called at most once, and only for a namespaceSelector.
	NamespaceLabels func(ctx context.Context) (map[string]string, error)
	// Policies may include those of other namespaces. Findings follow their order.
	Policies []*Policy
	// Open is called concurrently. It is told the policy, so that a namespaced
	// one can be given the workload's credentials and no others.
	Open func(ctx context.Context, policy *Policy, repository string) (store.Repository, error)
}

// Check judges every image under every policy that matches it. An error on the
// way is a finding that denies.
func (g *Gate) Check(ctx context.Context, request Request) Result {
	findings := g.match(ctx, &request)
	var tags tagCache
	forEach(findings, func(f *Finding) {
		repository, err := g.resolve(ctx, &request, &tags, f)
		if err != nil {
			f.Err = err
			return
		}
		if request.Workload.Pod && f.Mode == policy.Enforce && f.reference.Digest == "" {
			f.Err = fmt.Errorf("%s %w; write %s@%s", f.Image.Reference, ErrNotPinned, f.Image.Reference, f.Digest)
			return
		}
		open := func(ctx context.Context, name string) (store.Repository, error) {
			return request.Open(ctx, f.Policy, name)
		}
		f.Report, err = g.Verifier.Verify(ctx, verify.Image{Repository: repository, Digest: f.Digest, Open: open}, f.Policy.Verify)
		if err != nil {
			f.Report, f.Err = nil, couldNotCheck(f, err)
		}
	})
	for i := range findings {
		switch f := &findings[i]; {
		case f.Err != nil:
			f.Detail = text.Clip(oneLine(f.Err.Error()), 1000)
		case !f.Report.Allowed:
			f.Detail = f.Report.Summary()
		}
	}
	return Result{findings}
}

// A Pin replaces the reference at a JSON pointer by one with a digest.
type Pin struct{ Path, Reference string }

// Pins resolves the tags of a Pod's images that are under an enforcing policy.
// It leaves out what it cannot resolve: Check then denies that, with the cause.
func (g *Gate) Pins(ctx context.Context, request Request) []Pin {
	if !request.Workload.Pod || !slices.ContainsFunc(request.Workload.Images, Image.floats) {
		return nil
	}
	findings := slices.DeleteFunc(g.match(ctx, &request), func(f Finding) bool {
		return f.Err != nil || f.Mode != policy.Enforce || !f.Image.floats()
	})
	var tags tagCache
	forEach(findings, func(f *Finding) { _, f.Err = g.resolve(ctx, &request, &tags, f) })

	// A digest is written only if every policy's credentials can see it.
	var pins []Pin
	for start, end := 0, 0; start < len(findings); start = end {
		image, resolved := findings[start].Image, true
		for end = start; end < len(findings) && findings[end].Image == image; end++ {
			resolved = resolved && findings[end].Err == nil
		}
		if resolved {
			pins = append(pins, Pin{image.Path, image.Reference + "@" + findings[start].Digest.String()})
		}
	}
	return pins
}

// match pairs images with policies, with no network call. Findings that need
// none have their Err set.
func (g *Gate) match(ctx context.Context, request *Request) []Finding {
	var (
		namespaceLabels labels.Set
		labelsErr       error
		labelsRead      bool
	)
	findings := make([]Finding, 0, len(request.Workload.Images))
	for _, image := range request.Workload.Images {
		reference, err := store.ParseReference(image.Reference)
		if err != nil {
			findings = append(findings, Finding{Image: image, Mode: policy.Enforce, Err: fmt.Errorf("%w: %w", ErrBadReference, err)})
			continue
		}
		covered := false
		for _, p := range request.Policies {
			if p.Namespace != "" && p.Namespace != request.Namespace || !p.matches(reference.Repository) {
				continue
			}
			if p.selector != nil && !labelsRead {
				namespaceLabels, labelsErr = request.NamespaceLabels(ctx)
				labelsRead = true
			}
			finding := Finding{Image: image, Policy: p, Mode: p.Mode, reference: reference}
			switch {
			case p.selector != nil && labelsErr != nil:
				finding.Err = fmt.Errorf("%w the labels of namespace %s: %w", ErrUnchecked, request.Namespace, labelsErr)
				findings = append(findings, finding)
				continue
			case p.selector != nil && !p.selector.Matches(namespaceLabels):
				continue
			case p.Err != nil:
				finding.Err = fmt.Errorf("%w: %w", ErrBroken, p.Err)
			}
			// A tenant's policy must not lift the cluster's setting for unmatched images.
			covered = covered || p.Namespace == ""
			findings = append(findings, finding)
		}
		if !covered && g.Unmatched != "" && g.Unmatched != AllowUnmatched {
			finding := Finding{Image: image, Mode: policy.Enforce}
			finding.Err = fmt.Errorf("%w %s; a ClusterModificationPolicy must list it under images", ErrUnmatched, reference.Repository)
			if g.Unmatched == WarnUnmatched {
				finding.Mode = policy.Warn
			}
			findings = append(findings, finding)
		}
	}
	return findings
}

// resolve opens a finding's repository and sets its Digest.
func (g *Gate) resolve(ctx context.Context, request *Request, tags *tagCache, f *Finding) (store.Repository, error) {
	repository, err := request.Open(ctx, f.Policy, f.reference.Repository)
	if f.Digest = f.reference.Digest; err == nil && f.Digest == "" {
		f.Digest, err = tags.resolve(ctx, g.Verifier, repository, f.reference.Identifier())
	}
	if err != nil {
		return nil, couldNotCheck(f, err)
	}
	return repository, nil
}

func couldNotCheck(f *Finding, err error) error {
	if strings.HasPrefix(err.Error(), f.Image.Reference+": ") {
		return fmt.Errorf("%w %w", ErrUnchecked, err)
	}
	return fmt.Errorf("%w %s: %w", ErrUnchecked, f.Image.Reference, err)
}

// A tagCache resolves each tag once in a request, so that all policies judge one digest.
type tagCache struct{ lookups sync.Map }

func (c *tagCache) resolve(ctx context.Context, verifier *verify.Verifier, repository store.Repository, tag string) (digest.Digest, error) {
	lookup, _ := c.lookups.LoadOrStore([2]string{repository.Scope(), tag}, sync.OnceValues(func() (digest.Digest, error) {
		return verifier.Resolve(ctx, repository, tag)
	}))
	return lookup.(func() (digest.Digest, error))()
}

// parallelism bounds the checks that one request runs at once.
const parallelism = 32

// forEach runs work on the findings that have no Err yet.
func forEach(findings []Finding, work func(*Finding)) {
	// Outside the request's own goroutine, a panic would end the process.
	run := func(f *Finding) {
		defer func() {
			if cause := recover(); cause != nil {
				f.Err = couldNotCheck(f, fmt.Errorf("internal error: %v", cause))
			}
		}()
		work(f)
	}
	if len(findings) <= 1 {
		if len(findings) == 1 && findings[0].Err == nil {
			run(&findings[0])
		}
		return
	}
	var group sync.WaitGroup
	slots := make(chan struct{}, parallelism)
	// Enforcing policies go first, so that a slow audit cannot take their time.
	for _, enforcing := range [...]bool{true, false} {
		for i := range findings {
			if f := &findings[i]; (f.Mode == policy.Enforce) == enforcing && f.Err == nil {
				slots <- struct{}{}
				group.Go(func() {
					run(f)
					<-slots
				})
			}
		}
	}
	group.Wait()
}
