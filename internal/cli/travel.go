package cli

import (
	"context"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/spf13/cobra"

	"github.com/mtss-oci/mtss-oci/internal/signature"
	"github.com/mtss-oci/mtss-oci/internal/store"
	"github.com/mtss-oci/mtss-oci/internal/text"
)

func attachCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "attach SIGNED DERIVED",
		Short: "Let a rebuilt image find the signatures of its original",
		Long: `File the signatures of SIGNED under DERIVED too. This needs no key and proves
nothing by itself. It is needed only when DERIVED neither starts with the signed
layers nor names SIGNED as its base, or is in another repository.`,
		Example: "  mtss-oci attach registry.example.com/vendor/app:1.0 registry.example.com/site/app:squashed",
		Args:    arguments("a SIGNED target", "a DERIVED one"),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			if err := checkNotFile(args[0]); err != nil {
				return err
			}
			a.showProgress("attaching")
			derived, err := a.openSource(ctx, args[1])
			if err != nil {
				return err
			}
			id, signatures, err := a.signaturesOf(ctx, args[0])
			if err != nil {
				return err
			}
			if len(signatures) == 0 {
				return &exitError{exitDenied, fmt.Errorf("%s has no signature; sign it first", args[0])}
			}
			// An image that was signed itself needs none of its ancestors' signatures.
			if own := slices.DeleteFunc(slices.Clone(signatures), func(s signature.Stored) bool { return !s.Statement.Signs(id) }); len(own) > 0 {
				signatures = own
			}
			if err := signature.Attach(ctx, signatures, derived); err != nil {
				return err
			}
			return a.print(fmt.Sprintf("attached %s to %s\n  digest  %s\n", text.Count(len(signatures), "signature"), text.Escape(args[1]), derived.Root.Digest))
		},
	}
}

// signaturesOf gathers a target's signatures. One named by digest need not exist any more.
func (a *app) signaturesOf(ctx context.Context, name string) (digest.Digest, []signature.Stored, error) {
	target, err := a.openTarget(ctx, name)
	if err != nil {
		return "", nil, err
	}
	id, signatures, notes, err := signature.GatherAt(ctx, target)
	a.tellNotes(notes)
	return id, signatures, err
}

func copyCommand(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "copy SOURCE DESTINATION",
		Short: "Copy an image with its signatures",
		Long: `Copy an image or index, and every signature that a verifier could find for it,
between registries, OCI layouts and Docker archives. The digest stays the same.
The destination's tag is set last, so it never names an image without them.

A dir: SOURCE becomes an image of one layer, which a Pod can mount as a volume.`,
		Example: `  mtss-oci copy registry.example.com/vendor/app:1.0 oci:transfer:app
  mtss-oci copy oci:transfer:app mirror.example.com/vendor/app:1.0
  mtss-oci copy dir:config registry.example.com/site/config:1`,
		Args: arguments("a SOURCE", "a DESTINATION"),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			a.showProgress("copying")
			source, err := a.openSource(ctx, args[0])
			if err != nil {
				return err
			}
			signatures, notes, err := signature.Gather(ctx, source)
			if err != nil {
				return err
			}
			destination, err := a.createDestination(ctx, args[1])
			if err != nil {
				return err
			}
			defer destination.Close()
			root, err := store.Copy(ctx, source.Repository, source.Root.Digest.String(), destination.Repository, a.progress.set)
			if err == nil {
				err = signature.Attach(ctx, signatures, &signature.Source{Repository: destination.Repository, Root: root})
			}
			if err == nil {
				err = destination.Commit(ctx, root)
			}
			if err != nil {
				return err
			}
			a.tellNotes(notes)
			return a.print(fmt.Sprintf("copied to %s with %s\n  digest  %s\n", text.Escape(args[1]), text.Count(len(signatures), "signature"), root.Digest))
		},
	}
}
