package layers_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	. "github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/pkg/layers"
)

// memory serves content by digest, and logs the blobs that were asked for.
type memory struct {
	mu      sync.Mutex
	content map[digest.Digest][]byte
	read    []digest.Digest
}

func (m *memory) put(mediaType string, data []byte) ocispec.Descriptor {
	if m.content == nil {
		m.content = map[digest.Digest][]byte{}
	}
	m.content[digest.FromBytes(data)] = data
	return ocispec.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(data), Size: int64(len(data))}
}

func (m *memory) putImage(image v1.Image) ocispec.Descriptor {
	m.put("", Must(image.RawConfigFile()))
	for _, layer := range Must(image.Layers()) {
		m.put("", Must(io.ReadAll(Must(layer.Compressed()))))
	}
	return m.put(string(Must(image.MediaType())), Must(image.RawManifest()))
}

// putEdited stores an image after editing its manifest and its config's text.
func (m *memory) putEdited(image v1.Image, manifest func(*ocispec.Manifest), config func(string) string) ocispec.Descriptor {
	root := m.putImage(image)
	var edited ocispec.Manifest
	Must(0, json.Unmarshal(m.content[root.Digest], &edited))
	if config != nil {
		edited.Config = m.put(edited.Config.MediaType, []byte(config(string(m.content[edited.Config.Digest]))))
	}
	if manifest != nil {
		manifest(&edited)
	}
	return m.put(edited.MediaType, Must(json.Marshal(edited)))
}

func (m *memory) putIndex(entries ...ocispec.Descriptor) ocispec.Descriptor {
	index := ocispec.Index{MediaType: ocispec.MediaTypeImageIndex, Manifests: entries}
	index.SchemaVersion = 2
	return m.put(index.MediaType, Must(json.Marshal(index)))
}

func (m *memory) Manifest(_ context.Context, d ocispec.Descriptor) ([]byte, error) {
	if data, found := m.content[d.Digest]; found {
		return data, nil
	}
	return nil, fmt.Errorf("%s is not stored", d.Digest)
}

func (m *memory) Blob(ctx context.Context, d ocispec.Descriptor) (io.ReadCloser, error) {
	m.mu.Lock()
	m.read = append(m.read, d.Digest)
	m.mu.Unlock()
	data, err := m.Manifest(ctx, d)
	return io.NopCloser(bytes.NewReader(data)), err
}

func (m *memory) sources() layers.Sources {
	return layers.Sources{
		Attachment: m.Manifest,
		Layer: func(ctx context.Context, blob ocispec.Descriptor) (*layers.Layer, error) {
			return layers.ReadLayer(ctx, m, blob)
		},
	}
}

var usual = layers.Options{Tolerance: 16, FileTolerance: 16}

// signed is a record with everything that it needs in memory.
type signed struct {
	*memory
	*layers.Description
	record *layers.Record
}

func sign(t testing.TB, image v1.Image, options layers.Options) signed {
	t.Helper()
	m := &memory{}
	return m.sign(t, m.putImage(image), options)
}

func (m *memory) sign(t testing.TB, root ocispec.Descriptor, options layers.Options) signed {
	t.Helper()
	target, err := layers.Open(t.Context(), m, root)
	if err != nil {
		t.Fatal(err)
	}
	description, err := layers.Describe(t.Context(), m, target, options)
	if err != nil {
		t.Fatal(err)
	}
	for _, attachment := range description.Attachments {
		m.put("", attachment)
	}
	record, err := layers.ParseRecord(description.Record, description.Disclosure)
	if err != nil {
		t.Fatal(err)
	}
	m.read = nil
	return signed{m, description, record}
}

// compare joins the differences of every image under root.
func (s signed) compare(root ocispec.Descriptor) (*layers.Diff, error) {
	target, err := layers.Open(context.Background(), s.memory, root)
	if err != nil {
		return nil, err
	}
	all := &layers.Diff{}
	for _, image := range target.Images() {
		diff, err := s.record.Closest(image).Compare(context.Background(), image, s.sources())
		if err != nil {
			return nil, err
		}
		all.Changes, all.Notes, all.Intact = append(all.Changes, diff.Changes...), append(all.Notes, diff.Notes...), append(all.Intact, diff.Intact...)
		all.Exceeded = all.Exceeded || diff.Exceeded
	}
	return all, nil
}

// spell writes changes as "+added ~modified -removed ?suspected", with their
// traits after a bar: Link, eXecutable, Privileged, plain paRent.
func spell(diff *layers.Diff) string {
	var words []string
	for _, c := range diff.Changes {
		sign := map[layers.Operation]string{layers.Add: "+", layers.Modify: "~", layers.Remove: "-", layers.Redact: "#"}[c.Operation]
		if c.Suspected {
			sign = "?"
		}
		traits := ""
		for n, has := range []bool{c.Symlink, c.Executable, c.Privileged, c.PlainParent} {
			if has {
				traits += "lxpr"[n : n+1]
			}
		}
		words = append(words, strings.TrimSuffix(sign+strings.TrimPrefix(c.Block, "file:")+"|"+traits, "|"))
	}
	if diff.Exceeded {
		words = append(words, "exceeded")
	}
	return strings.Join(words, " ")
}

// expect checks the changes, or a refusal if want starts with "refused: ".
func (s signed) expect(t *testing.T, root ocispec.Descriptor, want string) *layers.Diff {
	t.Helper()
	diff, err := s.compare(root)
	if reason, refused := strings.CutPrefix(want, "refused: "); refused {
		if !errors.Is(err, layers.ErrUnsupported) || !strings.Contains(err.Error(), reason) {
			t.Fatalf("want a refusal naming %q, got error %v and diff %+v", reason, err, diff)
		}
		return nil
	}
	if err != nil {
		t.Fatal(err)
	}
	if got := spell(diff); got != want {
		t.Fatalf("changes:\n got %s\nwant %s", got, want)
	}
	return diff
}

func (s signed) wasRead(layer v1.Layer) bool {
	return slices.Contains(s.read, digestOf(layer))
}

func replace(old, with string) func(string) string {
	return func(config string) string {
		if !strings.Contains(config, old) {
			panic(old + " is not in " + config)
		}
		return strings.Replace(config, old, with, 1)
	}
}

func manyFiles(count int) []Entry {
	entries := []Entry{Dir("data")}
	for n := range count {
		entries = append(entries, File(fmt.Sprintf("data/%05d", n), fmt.Sprint("content ", n)))
	}
	return entries
}

func digestOf(layer v1.Layer) digest.Digest { return digest.Digest(Must(layer.Digest()).String()) }
