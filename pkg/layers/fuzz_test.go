package layers_test

import (
	"errors"
	"testing"

	"github.com/google/go-containerregistry/pkg/v1/static"
	"github.com/google/go-containerregistry/pkg/v1/types"

	. "github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/pkg/layers"
)

// Whatever can be signed must match itself.
func FuzzLayer(f *testing.F) {
	f.Add(Tar(application...))
	f.Add(Tar(File("bin/x", "1"), HardLink("y", "etc/passwd"), Opaque("var"), File("a", "").WithXattr("user.a", "b"), globalHeader))
	f.Add(oldSparse("a"))
	f.Fuzz(func(t *testing.T, archive []byte) {
		m := &memory{}
		image := Image(Layer(system...), static.NewLayer(archive, types.OCIUncompressedLayer))
		root := m.putImage(image)
		_, err := layers.Describe(t.Context(), m, Must(layers.Open(t.Context(), m, root)), usual)
		if errors.Is(err, layers.ErrUnsupported) {
			return
		}
		s := m.sign(t, root, usual)
		// A layer that does nothing makes the comparison unpack both stacks.
		diff, err := s.compare(m.putImage(Image(Layer(system...), Layer(Dir("etc")), Must(image.Layers())[1])))
		if err == nil && len(diff.Changes) > 0 || err != nil && !errors.Is(err, layers.ErrUnsupported) {
			t.Fatalf("got %v, %v", diff, err)
		}
	})
}

func FuzzConfig(f *testing.F) {
	f.Add(string(Must(configured.RawConfigFile())))
	f.Fuzz(func(t *testing.T, config string) {
		m := &memory{}
		root := m.putEdited(configured, nil, func(string) string { return config })
		if _, err := layers.Open(t.Context(), m, root); err != nil {
			if !errors.Is(err, layers.ErrUnsupported) {
				t.Fatal(err)
			}
			return
		}
		s := m.sign(t, root, layers.Options{Tolerance: 2})
		if target := Must(layers.Open(t.Context(), m, root)); target.Images()[0].Platform() != "" && len(target.Images()[0].DiffIDs()) == 1 {
			diff := Must(s.compare(m.putEdited(configured, nil, func(string) string { return " " + config })))
			if got := spell(diff); got != "" && got != "~config:digest" {
				t.Fatalf("a leading space changed %s", got)
			}
		}
	})
}

func FuzzManifest(f *testing.F) {
	s := sign(f, configured, usual)
	root := s.putImage(configured)
	f.Add(s.content[root.Digest])
	f.Add(s.content[s.putIndex(root).Digest])
	f.Fuzz(func(t *testing.T, manifest []byte) {
		m := &memory{}
		m.putImage(configured)
		if target, err := layers.Open(t.Context(), m, m.put("", manifest)); err == nil && len(target.Images()) == 0 {
			t.Fatal("opened a target that has no image")
		}
	})
}

func FuzzRecord(f *testing.F) {
	plain, redactable := sign(f, twoLayers, usual), sign(f, twoLayers, layers.Options{Tolerance: 2, FileTolerance: 2, Redactable: true})
	f.Add(plain.Record, plain.Disclosure)
	f.Add(redactable.Record, redactable.Disclosure)
	for _, attachment := range redactable.Attachments {
		plain.put("", attachment)
	}
	derived := plain.putImage(Append(twoLayers, Layer(File("new", ""))))
	f.Fuzz(func(t *testing.T, record, disclosure []byte) {
		parsed, err := layers.ParseRecord(record, disclosure)
		if err != nil {
			return
		}
		if diff, err := (signed{memory: plain.memory, record: parsed}).compare(derived); err == nil && len(diff.Changes) == 0 {
			t.Fatal("a new file went unseen")
		}
	})
}
