package chunks

import (
	"io"
)

// Redact returns a disclosure that says nothing about these chunks, and the
// content with zeros in their place.
func (r *Record) Redact(content *io.SectionReader, chunks []int) (disclosed []byte, redacted *io.SectionReader, err error) {
	next := &Record{table: r.table}
	if next.openings, err = r.table.Redact(r.openings, chunks); err != nil {
		return nil, nil, err
	}
	disclosed, err = disclose(next.openings, nil)
	return disclosed, io.NewSectionReader(blanked{content, next}, 0, content.Size()), err
}
