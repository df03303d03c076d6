package layers

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/mtss-oci/mtss-oci/internal/limits"
)

const (
	dockerManifest = "application/vnd.docker.distribution.manifest.v2+json"
	dockerList     = "application/vnd.docker.distribution.manifest.list.v2+json"
	dockerConfig   = "application/vnd.docker.container.image.v1+json"
)

// A document is a manifest or an index. It has the fields of both, so that one
// which could pass for either is seen and refused.
type document struct {
	SchemaVersion int                  `json:"schemaVersion"`
	MediaType     string               `json:"mediaType"`
	ArtifactType  string               `json:"artifactType"`
	Config        *ocispec.Descriptor  `json:"config"`
	Layers        []ocispec.Descriptor `json:"layers"`
	Manifests     []ocispec.Descriptor `json:"manifests"`
	Annotations   map[string]string    `json:"annotations"`
	FSLayers      json.RawMessage      `json:"fsLayers"`
}

func (d *document) isIndex() bool { return d.Config == nil }

// parseDocument checks data against the descriptor that led to it.
func parseDocument(from ocispec.Descriptor, data []byte) (*document, error) {
	if err := limits.ManifestBytes.Check(int64(len(data))); err != nil {
		return nil, unsupported("the manifest is %w", err)
	}
	if err := checkContent(from, data); err != nil {
		return nil, err
	}
	d, err := decodeJSON[document]("manifest", data)
	if err != nil {
		return nil, err
	}
	if d.SchemaVersion != 2 || d.FSLayers != nil {
		return nil, unsupported("the manifest is not of schema 2; push the image again with a current tool")
	}
	if d.isIndex() && (d.Manifests == nil || d.Layers != nil) || !d.isIndex() && d.Manifests != nil {
		return nil, unsupported("the manifest is ambiguous: it must have either a config or a list of manifests")
	}
	kinds := []string{"", ocispec.MediaTypeImageManifest, dockerManifest}
	if d.isIndex() {
		kinds = []string{"", ocispec.MediaTypeImageIndex, dockerList}
	}
	for _, mediaType := range []string{d.MediaType, from.MediaType} {
		if !slices.Contains(kinds, mediaType) {
			return nil, unsupported("the manifest's content does not agree with its media type %.100q", mediaType)
		}
	}
	if d.MediaType == "" {
		d.MediaType = from.MediaType
	}
	return &d, d.checkDescriptors()
}

func (d *document) checkDescriptors() error {
	if err := limits.Layers.Check(int64(len(d.Layers))); err != nil {
		return unsupported("the manifest is %w", err)
	}
	if err := limits.IndexEntries.Check(int64(len(d.Manifests))); err != nil {
		return unsupported("the index is %w", err)
	}
	descriptors := slices.Concat(d.Layers, d.Manifests)
	if d.Config != nil {
		descriptors = append(descriptors, *d.Config)
	}
	ofIndex := ocispec.Descriptor{Annotations: d.Annotations}
	if err := limits.Directives.Check(int64(len(directives(ofIndex)))); err != nil && d.isIndex() {
		return unsupported("the index is %w", err)
	}
	for _, descriptor := range descriptors {
		if err := limits.Directives.Check(int64(len(directives(descriptor)))); err != nil {
			return unsupported("the manifest is %w", err)
		}
		if !isSHA256(descriptor.Digest) || descriptor.Size < 0 {
			return unsupported("the descriptor of %.100q needs a SHA-256 digest and a size", descriptor.Digest)
		}
		if len(descriptor.Data) > 0 && digest.FromBytes(descriptor.Data) != descriptor.Digest {
			return unsupported("the data embedded for %s does not have that digest", descriptor.Digest)
		}
	}
	return nil
}

func isSHA256(d digest.Digest) bool { return d.Validate() == nil && d.Algorithm() == digest.SHA256 }

// directives lists what a descriptor tells a runtime besides the content: where
// else to fetch it, and annotations that the runtime acts on.
func directives(descriptor ocispec.Descriptor) []string {
	var found []string
	for _, url := range descriptor.URLs {
		found = append(found, "urls="+url)
	}
	for key, value := range descriptor.Annotations {
		if ActsOnRuntime(key) && !strings.HasPrefix(key, "containerd.io/distribution.source.") {
			found = append(found, key+"="+value)
		}
	}
	slices.Sort(found)
	return found
}

// checkDirectives refuses a directive that was not signed.
func checkDirectives(where string, have, signed []string) error {
	for _, directive := range have {
		if !slices.Contains(signed, directive) {
			key, _, _ := strings.Cut(directive, "=")
			return unsupported("%s has %.100q, which runtimes act on and which was not signed", where, key)
		}
	}
	return nil
}
