package store

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/mtss-oci/mtss-oci/internal/limits"
	"github.com/mtss-oci/mtss-oci/internal/tasks"
	"github.com/mtss-oci/mtss-oci/internal/text"
)

const (
	signatureTypePrefix = "application/vnd.mtss.signature.v"
	signatureType       = signatureTypePrefix + "1"
	attachmentType      = "application/vnd.mtss.attachment.v1"
	anchorType          = "application/vnd.mtss.anchor.v1"
	hintAnnotation      = "dev.mtss.hint"
	keyAnnotation       = "dev.mtss.key"

	emptyJSON      = "{}"
	maxInlineBytes = 64 << 10
	maxHintBytes   = 1024
)

// content is the part of a Repository that artifacts are built on.
type content interface {
	Manifest(ctx context.Context, reference string) (Manifest, error)
	Blob(ctx context.Context, blob ocispec.Descriptor) (io.ReadCloser, error)
	PutBlob(ctx context.Context, blob ocispec.Descriptor, open func() (io.ReadCloser, error)) error
	// referrers may return junk, duplicates, and entries together with an error.
	referrers(ctx context.Context, subject digest.Digest, thorough bool) ([]ocispec.Descriptor, error)
	putAnchor(ctx context.Context, anchor Manifest, key digest.Digest) error
	// putReferrers stores the manifests and then makes them findable.
	putReferrers(ctx context.Context, referrers []referrer) error
}

// A referrer is an artifact manifest whose descriptor is fit for a referrers index.
type referrer struct {
	Manifest
	subject digest.Digest
}

// artifacts keeps signatures as OCI artifacts.
type artifacts struct{ content content }

// Anchor returns the digest of the manifest under which Publish files signatures for key.
func Anchor(key digest.Digest) digest.Digest { return anchorManifest(key).Digest }

func anchorManifest(key digest.Digest) Manifest {
	return encodeManifest(ocispec.Manifest{
		ArtifactType: anchorType,
		Config:       describe(anchorType, []byte(emptyJSON)),
		Layers:       []ocispec.Descriptor{describe(ocispec.MediaTypeEmptyJSON, []byte(emptyJSON))},
		Annotations:  map[string]string{keyAnnotation: key.String()},
	})
}

func encodeManifest(manifest ocispec.Manifest) Manifest {
	manifest.Versioned = specs.Versioned{SchemaVersion: 2}
	manifest.MediaType = ocispec.MediaTypeImageManifest
	raw, _ := json.Marshal(manifest) // Strings, numbers and bytes always encode.
	encoded := NewManifest(manifest.MediaType, raw)
	encoded.ArtifactType, encoded.Annotations = manifest.ArtifactType, manifest.Annotations
	return encoded
}

// signatureManifest returns the artifact without its subject, and the blobs that it needs.
func signatureManifest(signature Signature) (ocispec.Manifest, map[digest.Digest][]byte) {
	manifest := ocispec.Manifest{ArtifactType: signatureType, Config: describe(signatureType, signature.Envelope), Annotations: map[string]string{}}
	if len(signature.Envelope) <= maxInlineBytes {
		manifest.Config.Data = signature.Envelope
	}
	blobs := map[digest.Digest][]byte{manifest.Config.Digest: signature.Envelope}
	for _, attachment := range signature.Attachments {
		layer := describe(attachmentType, attachment)
		manifest.Layers, blobs[layer.Digest] = append(manifest.Layers, layer), attachment
	}
	if len(manifest.Layers) == 0 {
		layer := describe(ocispec.MediaTypeEmptyJSON, []byte(emptyJSON))
		manifest.Layers, blobs[layer.Digest] = append(manifest.Layers, layer), []byte(emptyJSON)
	}
	if signature.Hint != "" {
		manifest.Annotations[hintAnnotation] = signature.Hint
	}
	if signature.Created != "" {
		manifest.Annotations[ocispec.AnnotationCreated] = signature.Created
	}
	return manifest, blobs
}

// checkSignature refuses to write what could not be read back.
func checkSignature(signature Signature) error {
	for _, attachment := range signature.Attachments {
		if err := limits.AttachedBytes.Check(int64(len(attachment))); err != nil {
			return err
		}
	}
	return limits.SignatureBytes.Check(int64(len(signature.Envelope)))
}

// Publish implements Signatures.
func (a artifacts) Publish(ctx context.Context, signature Signature, subject ocispec.Descriptor, keys []digest.Digest) error {
	if err := cmp.Or(checkSignature(signature), checkDescriptor(subject)); err != nil {
		return err
	}
	manifest, blobs := signatureManifest(signature)
	subjects := []ocispec.Descriptor{subject}
	anchors := map[digest.Digest]Manifest{}
	for _, key := range slices.Compact(slices.Sorted(slices.Values(keys))) {
		if err := checkDescriptor(ocispec.Descriptor{Digest: key}); err != nil {
			return err
		}
		anchors[key] = anchorManifest(key)
		subjects = append(subjects, anchors[key].Descriptor)
	}
	var referrers []referrer
	for _, s := range subjects {
		manifest.Subject = &ocispec.Descriptor{MediaType: s.MediaType, Digest: s.Digest, Size: s.Size}
		referrers = append(referrers, referrer{encodeManifest(manifest), s.Digest})
	}

	uploads, uploading := tasks.WithContext(ctx, parallel)
	put := func(data []byte) error { return a.content.PutBlob(uploading, describe("", data), opener(data)) }
	// Anchors need only the empty blob, so they do not wait for the others.
	putEmpty := sync.OnceValue(func() error { return put([]byte(emptyJSON)) })
	for _, data := range blobs {
		uploads.Go(func() error {
			if string(data) == emptyJSON {
				return putEmpty()
			}
			return put(data)
		})
	}
	for key, anchor := range anchors {
		uploads.Go(func() error {
			if err := putEmpty(); err != nil {
				return err
			}
			return a.content.putAnchor(uploading, anchor, key)
		})
	}
	if err := uploads.Wait(); err != nil {
		return err
	}
	return a.content.putReferrers(ctx, referrers)
}

// isSignatureType accepts every version, so that a newer one can be reported as such.
func isSignatureType(artifactType string) bool {
	version, found := strings.CutPrefix(artifactType, signatureTypePrefix)
	return found && version != "" && version[0] != '0' && consistsOf(version, digits)
}

// Candidates implements Signatures.
func (a artifacts) Candidates(ctx context.Context, subject digest.Digest, thorough bool) ([]Candidate, error) {
	if err := checkDescriptor(ocispec.Descriptor{Digest: subject}); err != nil {
		return nil, err
	}
	entries, err := a.content.referrers(ctx, subject, thorough)
	var candidates []Candidate
	created := map[digest.Digest]time.Time{}
	for _, entry := range entries {
		if _, seen := created[entry.Digest]; seen || !isSignatureEntry(entry) {
			continue
		}
		// An unreadable time is the zero time, and sorts last.
		created[entry.Digest], _ = time.Parse(time.RFC3339, entry.Annotations[ocispec.AnnotationCreated])
		candidates = append(candidates, Candidate{Digest: entry.Digest, Hint: hintOf(entry.Annotations)})
	}
	slices.SortFunc(candidates, func(x, y Candidate) int {
		return cmp.Or(created[y.Digest].Compare(created[x.Digest]), cmp.Compare(x.Digest, y.Digest))
	})
	if !thorough && len(candidates) > 0 {
		return candidates, nil
	}
	return candidates, err
}

// isSignatureEntry also goes by the hint, since older skopeo drops artifactType from an index that it copies.
func isSignatureEntry(entry ocispec.Descriptor) bool {
	untyped := entry.ArtifactType == "" && entry.Annotations[hintAnnotation] != ""
	return (untyped || isSignatureType(entry.ArtifactType)) && checkDescriptor(entry) == nil
}

func hintOf(annotations map[string]string) string {
	if hint := annotations[hintAnnotation]; len(hint) <= maxHintBytes {
		return hint
	}
	return ""
}

// parseArtifact decodes a signature's manifest of any version.
func parseArtifact(fetched Manifest) (ocispec.Manifest, error) {
	var manifest ocispec.Manifest
	err := json.Unmarshal(fetched.Raw, &manifest)
	manifest.ArtifactType = cmp.Or(manifest.ArtifactType, manifest.Config.MediaType)
	if err != nil || !isSignatureType(manifest.ArtifactType) {
		return manifest, fmt.Errorf("%s is %w", fetched.Digest, ErrMalformed)
	}
	return manifest, nil
}

// describeReferrer returns the index entry for a signature of subject.
func describeReferrer(ctx context.Context, from content, artifact, subject digest.Digest) (ocispec.Descriptor, error) {
	fetched, err := from.Manifest(ctx, artifact.String())
	if err != nil {
		return ocispec.Descriptor{}, err
	}
	manifest, err := parseArtifact(fetched)
	if err != nil || manifest.Subject == nil || manifest.Subject.Digest != subject {
		return ocispec.Descriptor{}, fmt.Errorf("%s is %w of %s", artifact, ErrMalformed, subject)
	}
	entry := fetched.Descriptor
	entry.ArtifactType, entry.Annotations = manifest.ArtifactType, map[string]string{}
	for _, key := range []string{hintAnnotation, ocispec.AnnotationCreated} {
		if value := manifest.Annotations[key]; value != "" && len(value) <= maxHintBytes {
			entry.Annotations[key] = value
		}
	}
	return entry, nil
}

// open returns a candidate's manifest and envelope.
func (a artifacts) open(ctx context.Context, candidate Candidate) (ocispec.Manifest, []byte, error) {
	fetched, err := a.content.Manifest(ctx, candidate.Digest.String())
	if err != nil {
		return ocispec.Manifest{}, nil, err
	}
	manifest, err := parseArtifact(fetched)
	config := manifest.Config
	switch {
	case err != nil:
		return manifest, nil, err
	case manifest.ArtifactType != signatureType:
		return manifest, nil, fmt.Errorf("%s is %w", text.Clip(manifest.ArtifactType, 80), ErrNewerFormat)
	case checkDescriptor(config) != nil:
		return manifest, nil, fmt.Errorf("%s is %w", candidate.Digest, ErrMalformed)
	case int64(len(config.Data)) == config.Size && config.Digest.Algorithm().FromBytes(config.Data) == config.Digest:
		return manifest, config.Data, nil
	}
	envelope, err := a.read(ctx, config, limits.SignatureBytes)
	return manifest, envelope, err
}

// Envelope implements Signatures.
func (a artifacts) Envelope(ctx context.Context, candidate Candidate) ([]byte, error) {
	_, envelope, err := a.open(ctx, candidate)
	return envelope, err
}

// Attachment implements Signatures.
func (a artifacts) Attachment(ctx context.Context, blob ocispec.Descriptor) ([]byte, error) {
	return a.read(ctx, blob, limits.AttachedBytes)
}

func (a artifacts) read(ctx context.Context, blob ocispec.Descriptor, limit limits.Limit) ([]byte, error) {
	if err := limit.Check(blob.Size); err != nil {
		return nil, err
	}
	source, err := a.content.Blob(ctx, blob)
	if err != nil {
		return nil, err
	}
	defer discard(source)
	return readLimited(source, limit)
}

func (a artifacts) load(ctx context.Context, candidate Candidate) (Signature, error) {
	manifest, envelope, err := a.open(ctx, candidate)
	if err != nil {
		return Signature{}, err
	}
	layers := slices.DeleteFunc(manifest.Layers, func(layer ocispec.Descriptor) bool { return layer.MediaType == ocispec.MediaTypeEmptyJSON })
	var total int64
	for _, layer := range layers {
		if checkDescriptor(layer) != nil {
			return Signature{}, fmt.Errorf("%s is %w", candidate.Digest, ErrMalformed)
		}
		total += layer.Size
		if err := cmp.Or(limits.AttachedBytes.Check(layer.Size), limits.LoadedBytes.Check(total)); err != nil {
			return Signature{}, err
		}
	}
	signature := Signature{Envelope: envelope, Hint: hintOf(manifest.Annotations), Created: manifest.Annotations[ocispec.AnnotationCreated]}
	signature.Attachments = slices.Grow(signature.Attachments, len(layers))[:len(layers)]
	group, ctx := tasks.WithContext(ctx, parallel)
	for i, layer := range layers {
		group.Go(func() (err error) {
			signature.Attachments[i], err = a.Attachment(ctx, layer)
			return err
		})
	}
	return signature, group.Wait()
}

// loader is implemented by every Signatures of this package.
type loader interface {
	Signatures
	load(ctx context.Context, candidate Candidate) (Signature, error)
}

// Load reads a whole signature, to be published elsewhere. From a PATH.mtss
// file, Hint and Created are empty.
func Load(ctx context.Context, from Signatures, candidate Candidate) (Signature, error) {
	source, ok := from.(loader)
	if !ok {
		return Signature{}, fmt.Errorf("cannot load signatures from a %T", from)
	}
	return source.load(ctx, candidate)
}
