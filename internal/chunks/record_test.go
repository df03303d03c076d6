package chunks

import (
	"io"
	"strings"
	"testing"
)

func FuzzParseRecord(f *testing.F) {
	content := io.NewSectionReader(strings.NewReader("some signed content"), 0, 19)
	for _, options := range []Options{{BlockSize: 2, Tolerance: 1, Parity: 1}, {BlockSize: 4, Tolerance: 2, Redactable: true}} {
		described, err := Describe(f.Context(), content, options)
		if err == nil {
			_, err = ParseRecord(described.Record, described.Disclosure)
		}
		if err != nil {
			f.Fatal(err)
		}
		f.Add(described.Record, described.Disclosure)
	}
	f.Fuzz(func(t *testing.T, signed, disclosed []byte) {
		record, err := ParseRecord(signed, disclosed)
		if err != nil || record.table.Len() > 1000 || record.table.BlockSize() > 1000 {
			return
		}
		if record.Digest() == "" && !record.table.Redactable() {
			t.Fatal("a plain record has no digest")
		}
		if location, err := record.Locate(t.Context(), content); err == nil {
			if diff, err := record.Diff(content, location); err != nil || (len(diff.Changes) == 0) != location.Intact() {
				t.Fatalf("%+v gives %+v, %v", location, diff, err)
			}
		}
	})
}
