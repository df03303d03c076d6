package store

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/mtss-oci/mtss-oci/internal/limits"
	"github.com/mtss-oci/mtss-oci/internal/tasks"
)

// lacksAPIFor is how long a registry is taken at its word that it has no referrers API.
const lacksAPIFor = 5 * time.Minute

var errNotIndex = errors.New("not an image index")

// An index is an image index whose entries and fields stay as others wrote them.
type index struct {
	fields  map[string]json.RawMessage
	entries []json.RawMessage
}

func newIndex() *index {
	return &index{fields: map[string]json.RawMessage{
		"schemaVersion": json.RawMessage("2"), "mediaType": json.RawMessage(`"` + ocispec.MediaTypeImageIndex + `"`),
	}}
}

func parseIndex(raw []byte) (*index, error) {
	var parsed index
	if json.Unmarshal(raw, &parsed.fields) != nil || json.Unmarshal(parsed.fields["manifests"], &parsed.entries) != nil {
		return nil, errNotIndex
	}
	return &parsed, nil
}

// descriptors skips the entries that are junk.
func (x *index) descriptors() []ocispec.Descriptor {
	var descriptors []ocispec.Descriptor
	for _, raw := range x.entries {
		if entry, ok := parseEntry(raw); ok {
			descriptors = append(descriptors, entry)
		}
	}
	return descriptors
}

func parseEntry(raw json.RawMessage) (entry ocispec.Descriptor, ok bool) {
	ok = json.Unmarshal(raw, &entry) == nil && checkDescriptor(entry) == nil
	return entry, ok
}

func (x *index) add(entry ocispec.Descriptor) {
	raw, _ := json.Marshal(entry) // Strings, numbers and bytes always encode.
	x.entries = append(x.entries, raw)
}

func (x *index) encode() []byte {
	// Every part was parsed or made as JSON, so it encodes.
	x.fields["manifests"], _ = json.Marshal(append([]json.RawMessage{}, x.entries...))
	raw, _ := json.Marshal(x.fields)
	return raw
}

func lists(entries []ocispec.Descriptor, id digest.Digest) bool {
	return slices.ContainsFunc(entries, func(entry ocispec.Descriptor) bool { return entry.Digest == id })
}

// referrers asks the API, the fallback tag and, if thorough, the tag list, all at once.
func (r *registry) referrers(ctx context.Context, subject digest.Digest, thorough bool) ([]ocispec.Descriptor, error) {
	var (
		listed          []ocispec.Descriptor
		tagged          signatureTags
		answered        bool
		apiErr, tagsErr error
	)
	asking := tasks.New(parallel)
	if thorough || r.mayHaveAPI() {
		asking.Go(func() error {
			listed, answered, apiErr = r.askAPI(ctx, subject)
			return nil
		})
	}
	if thorough {
		asking.Go(func() error {
			tagged, tagsErr = r.sharedTags(ctx)
			return nil
		})
	}
	fallback, fallbackErr := r.fallbackIndex(ctx, subject)
	_ = asking.Wait() // Each error is weighed below.

	denied := hasStatus(fallbackErr, http.StatusUnauthorized, http.StatusForbidden) && !answered
	switch {
	case fallbackErr == nil:
		listed = append(listed, fallback.descriptors()...)
	case isJunk(fallbackErr) || isRefusal(fallbackErr) && !denied:
		fallbackErr = nil
	}
	listed = slices.DeleteFunc(listed, func(entry ocispec.Descriptor) bool { return !isSignatureEntry(entry) })
	if isRefusal(tagsErr) {
		tagsErr = nil // Many registries let only some users list tags.
	}
	unlisted, describeErr := r.describeAll(ctx, subject, without(tagged.of(subject), listed))
	return append(unlisted, listed...), cmp.Or(apiErr, fallbackErr, tagsErr, describeErr)
}

// isJunk reports content that is there but is not what its name promises.
func isJunk(err error) bool {
	return errors.Is(err, errNotIndex) || errors.Is(err, ErrMalformed) || isPastLimit(err)
}

func without(ids []digest.Digest, entries []ocispec.Descriptor) []digest.Digest {
	listed := make(map[digest.Digest]bool, len(entries))
	for _, entry := range entries {
		listed[entry.Digest] = true
	}
	return slices.DeleteFunc(slices.Clone(ids), func(id digest.Digest) bool { return listed[id] })
}

func (r *registry) mayHaveAPI() bool {
	return r.hasAPI.Load() || time.Now().Unix() >= r.lacksAPI.Load()
}

// askAPI lists a subject's signatures through the referrers API, if that answers.
func (r *registry) askAPI(ctx context.Context, subject digest.Digest) (entries []ocispec.Descriptor, answered bool, err error) {
	// No filter by artifact type: it would hide later versions.
	err = r.pages(ctx, r.endpoint("referrers/"+subject.String()), ocispec.MediaTypeImageIndex, func(body []byte) error {
		page, err := parseIndex(body)
		if err != nil {
			return err
		}
		answered = true
		entries = append(entries, slices.DeleteFunc(page.descriptors(), func(entry ocispec.Descriptor) bool { return !isSignatureEntry(entry) })...)
		return nil
	})
	if len(entries) > 0 {
		r.hasAPI.Store(true)
	}
	if !answered && (isRefusal(err) || errors.Is(err, errNotIndex)) {
		// A repository that does not exist yet, or a failed login, says nothing about the API.
		if !strings.Contains(err.Error(), "NAME_UNKNOWN") && !hasStatus(err, http.StatusUnauthorized) {
			r.lacksAPI.Store(time.Now().Add(lacksAPIFor).Unix())
		}
		return nil, false, nil
	}
	if err != nil {
		err = fmt.Errorf("%s: referrers of %s: %w", r.name, subject, err)
	}
	return entries, answered, err
}

func (r *registry) fallbackIndex(ctx context.Context, subject digest.Digest) (*index, error) {
	manifest, err := r.Manifest(ctx, fallbackTag(subject))
	if err != nil {
		return nil, err
	}
	return parseIndex(manifest.Raw)
}

// describeAll fetches the index entries of tagged signatures, and drops what is junk or gone.
func (r *registry) describeAll(ctx context.Context, subject digest.Digest, ids []digest.Digest) ([]ocispec.Descriptor, error) {
	tooMany := limits.TaggedSignatures.Check(int64(len(ids)))
	ids = ids[:min(int64(len(ids)), limits.TaggedSignatures.Max)]
	entries := make([]ocispec.Descriptor, len(ids))
	group := tasks.New(parallel)
	for i, id := range ids {
		group.Go(func() (err error) {
			if entries[i], err = describeReferrer(ctx, r, id, subject); isJunk(err) || errors.Is(err, ErrNotFound) {
				return nil
			}
			return err
		})
	}
	err := cmp.Or(group.Wait(), tooMany)
	return slices.DeleteFunc(entries, func(entry ocispec.Descriptor) bool { return entry.Digest == "" }), err
}
