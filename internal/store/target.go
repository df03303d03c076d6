package store

import (
	"context"

	"github.com/google/go-containerregistry/pkg/authn"
)

// A Target is an image that was named on the command line.
type Target struct {
	Repository Repository
	// Reference is a tag or a digest.
	Reference string
}

// Open opens a registry reference.
func (c *Client) Open(ctx context.Context, target string, keychain authn.Keychain) (Target, error) {
	reference, err := ParseReference(target)
	if err != nil {
		return Target{}, err
	}
	repository, err := c.Repository(ctx, reference.Repository, keychain)
	return Target{repository, reference.Identifier()}, err
}
