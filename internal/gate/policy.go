package gate

import (
	"context"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"github.com/mtss-oci/mtss-oci/internal/verify"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

// A Policy is a policy with its keys loaded, or a broken one. It is immutable.
type Policy struct {
	// Namespace is empty for a cluster policy.
	Namespace, Name string
	Mode            policy.Mode
	// Verify is nil if the policy is broken, and Err says why.
	Verify *verify.Policy
	Err    error

	matches  func(repository string) bool
	selector labels.Selector // nil for every namespace
}

// NewPolicy checks a spec and loads its keys. If either fails the policy is
// broken: it has an Err, and admits none of its images.
func NewPolicy(ctx context.Context, namespace, name string, spec policy.Spec, sources Sources) *Policy {
	p := Broken(namespace, name, spec, nil)
	rules, err := policy.Compile(spec)
	if err == nil && sources.File == nil {
		err = spec.CheckInCluster(namespace)
	}
	if err == nil {
		p.Verify, err = verify.NewPolicy(ctx, name, rules, sources.resolver(namespace))
	}
	p.Err = err
	return p
}

// Broken returns a policy that admits none of the spec's images, because of err.
// Where the spec is unclear it errs towards denying: the zero Spec enforces on every image.
func Broken(namespace, name string, spec policy.Spec, err error) *Policy {
	p := &Policy{Namespace: namespace, Name: name, Mode: policy.Enforce, Err: err, matches: spec.Matcher()}
	if spec.Mode == policy.Warn || spec.Mode == policy.Audit {
		p.Mode = spec.Mode
	}
	if namespace == "" && spec.NamespaceSelector != nil {
		if selector, err := metav1.LabelSelectorAsSelector(spec.NamespaceSelector); err == nil && !selector.Empty() {
			p.selector = selector
		}
	}
	return p
}

// Matches reports whether the policy names a normalised repository, in whichever namespace.
func (p *Policy) Matches(repository string) bool { return p.matches(repository) }
