package signature

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/mtss-oci/mtss-oci/internal/keys"
	"github.com/mtss-oci/mtss-oci/internal/store"
	"github.com/mtss-oci/mtss-oci/internal/text"
	"github.com/mtss-oci/mtss-oci/pkg/layers"
)

// publishBeside stores a folder's or a file's new signature in place of the key's
// earlier ones. Those would keep old content valid, and travel with the new.
func publishBeside(ctx context.Context, signed store.Signature, signer keys.Signer, at *Source, target *layers.Target, content digest.Digest) (notes []string, err error) {
	var replaced, stale int
	signed.Replaces = func(data []byte) bool {
		old, err := Parse(data)
		if err != nil {
			return false
		}
		if keys.Made(signer, message(old.body.Statement), old.body.Proof) {
			replaced++
			return true
		}
		if s, err := old.Statement(); err == nil && s.Digest() != content {
			stale++
		}
		return false
	}
	if err := publish(ctx, signed, at, target); err != nil {
		return nil, err
	}
	if replaced > 0 {
		notes = append(notes, "replaced "+text.Count(replaced, "earlier signature")+" by this key")
	}
	if stale > 0 {
		notes = append(notes, "kept "+text.Count(stale, "signature")+" of other content, which still verifies and shows in copies; to drop that, delete the .mtss file and sign again")
	}
	return notes, nil
}
