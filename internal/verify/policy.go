package verify

import (
	"context"
	"fmt"

	"github.com/mtss-oci/mtss-oci/internal/keys"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

// A Resolver finds the key or identity that a policy names.
type Resolver func(ctx context.Context, signer policy.Signer) (keys.Verifier, error)

// A Policy is a compiled policy with all of its keys at hand. It is immutable.
type Policy struct {
	Name  string
	Rules *policy.Policy

	spec policy.Spec
	// inForce is Rules without the requirements, which are about the original's
	// signature. It checks only expiry and revocation.
	inForce *policy.Policy

	signers, baseSigners []signer
	// countersigners has the signedBy list of each allow rule.
	countersigners [][]signer
	hints          map[string]bool
}

type signer struct {
	name string
	keys.Verifier
}

// NewPolicy resolves every signer of the policy.
func NewPolicy(ctx context.Context, name string, rules *policy.Policy, resolve Resolver) (*Policy, error) {
	p := &Policy{Name: name, Rules: rules, spec: rules.Spec(), hints: map[string]bool{}}
	plain := rules.Spec()
	plain.Require, plain.Validations = nil, nil
	var err error
	if p.inForce, err = policy.Compile(plain); err != nil {
		return nil, err
	}
	if p.signers, err = p.resolveAll(ctx, p.spec.Signers, resolve); err != nil {
		return nil, err
	}
	p.countersigners = make([][]signer, len(p.spec.Allow))
	for n, rule := range p.spec.Allow {
		if p.countersigners[n], err = p.resolveAll(ctx, rule.SignedBy, resolve); err != nil {
			return nil, fmt.Errorf("rule %q: %w", rule.Name, err)
		}
	}
	if p.spec.Rebase != nil {
		if p.baseSigners, err = p.resolveAll(ctx, p.spec.Rebase.Signers, resolve); err != nil {
			return nil, fmt.Errorf("rebase: %w", err)
		}
	}
	return p, nil
}

func (p *Policy) resolveAll(ctx context.Context, named []policy.Signer, resolve Resolver) ([]signer, error) {
	var signers []signer
	for _, s := range named {
		verifier, err := resolve(ctx, s)
		if err != nil {
			return nil, fmt.Errorf("signer %q: %w", s.Name, err)
		}
		signers, p.hints[verifier.Hint()] = append(signers, signer{s.Name, verifier}), true
	}
	return signers, nil
}
