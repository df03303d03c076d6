package layers_test

import (
	"context"
	"fmt"
	"log"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/pkg/layers"
)

func Example() {
	ctx := context.Background()
	// Any Source will do: a registry client, an OCI layout, or a map as here.
	source := &memory{}
	app := testimage.App("1.0")
	original := source.putImage(app)
	changed := source.putImage(testimage.Append(testimage.SetEnv(app, "LOG_LEVEL", "debug"),
		testimage.Layer(testimage.File("etc/app/site.yaml", "region: north\n"))))

	// The signer describes the image, and signs description.Record.
	target, err := layers.Open(ctx, source, original)
	if err != nil {
		log.Fatal(err)
	}
	description, err := layers.Describe(ctx, source, target, layers.Options{Tolerance: 16, FileTolerance: 16})
	if err != nil {
		log.Fatal(err)
	}

	// The verifier authenticates the record, and compares another image with it.
	record, err := layers.ParseRecord(description.Record, description.Disclosure)
	if err != nil {
		log.Fatal(err)
	}
	if target, err = layers.Open(ctx, source, changed); err != nil {
		log.Fatal(err)
	}
	image := target.Images()[0]
	diff, err := record.Closest(image).Compare(ctx, image, layers.Sources{
		Layer: func(ctx context.Context, blob ocispec.Descriptor) (*layers.Layer, error) {
			return layers.ReadLayer(ctx, source, blob)
		},
		Attachment: func(context.Context, ocispec.Descriptor) ([]byte, error) { return description.Attachments[0], nil },
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, change := range diff.Changes {
		fmt.Println(change.Operation, change.Block)
	}
	// Output:
	// Modify env:LOG_LEVEL
	// Add file:/etc/app/site.yaml
}
