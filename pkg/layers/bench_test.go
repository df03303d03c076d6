package layers_test

import (
	"fmt"
	"testing"

	. "github.com/mtss-oci/mtss-oci/internal/testimage"
)

// BenchmarkAppendedLayer compares an image of 24,000 signed files with itself and one more.
func BenchmarkAppendedLayer(b *testing.B) {
	var entries []Entry
	for n := range 24_000 {
		entries = append(entries, File(fmt.Sprintf("usr/local/src/module-%d/package-%d/file-%d.go", n/1000, n/10, n), fmt.Sprint(n)))
	}
	image := Image(Layer(entries...))
	s := sign(b, image, usual)
	root := s.putImage(Append(image, Layer(File("usr/local/src/site.yaml", "x"))))
	b.ReportAllocs()
	for b.Loop() {
		if diff := Must(s.compare(root)); len(diff.Changes) != 1 {
			b.Fatal(spell(diff))
		}
	}
}
