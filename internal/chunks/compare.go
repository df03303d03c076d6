package chunks

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/mtss-oci/mtss-oci/pkg/layers"
	"github.com/mtss-oci/mtss-oci/pkg/mtss"
)

// mostListed bounds a report that is past the tolerance. Within it, every change is listed.
const mostListed = 100

// Locate finds the chunks that are not proven intact. Redacted ones are among
// them, whatever they hold now.
func (r *Record) Locate(ctx context.Context, content *io.SectionReader) (mtss.Location, error) {
	return r.table.LocateStream(ctx, blanked{content, r}, content.Size(), r.openings)
}

// blanked reads a file with zeros in place of a record's redacted chunks.
type blanked struct {
	content io.ReaderAt
	record  *Record
}

func (b blanked) ReadAt(p []byte, at int64) (int, error) {
	n, err := b.content.ReadAt(p, at)
	for _, chunk := range b.record.openings.Redacted() {
		offset, length := b.record.span(chunk)
		if from, to := max(offset-at, 0), min(offset+length-at, int64(n)); from < to {
			clear(p[from:to])
		}
	}
	return n, err
}

// Diff names the changes that Locate found in content.
func (r *Record) Diff(content *io.SectionReader, location mtss.Location) (*layers.Diff, error) {
	diff := &layers.Diff{Exceeded: location.Exceeded}
	total := int64(len(location.Suspects)) + location.Added
	listed := total
	if location.Exceeded {
		listed, diff.Intact = min(total, mostListed), r.intactRuns(location)
	}
	uncertain := len(location.Suspects) > r.table.Tolerance()
	for _, chunk := range location.Suspects[:min(int64(len(location.Suspects)), listed)] {
		operation, err := r.operation(content, chunk)
		if err != nil {
			return nil, err
		}
		diff.Changes = append(diff.Changes, layers.Change{Block: blockName(int64(chunk)), Operation: operation, Suspected: uncertain && operation == layers.Modify})
	}
	for chunk := int64(r.table.Len()); int64(len(diff.Changes)) < listed; chunk++ {
		diff.Changes = append(diff.Changes, layers.Change{Block: blockName(chunk), Operation: layers.Add})
	}
	if listed < total {
		diff.Notes = append(diff.Notes, fmt.Sprintf("at least %d chunks are changed or suspected; only the first %d are listed", total, listed))
	}
	if content.Size() != r.table.Size() {
		diff.Notes = append(diff.Notes, fmt.Sprintf("the file has %d bytes, and was signed with %d", content.Size(), r.table.Size()))
	}
	return diff, nil
}

func (r *Record) operation(content *io.SectionReader, chunk int) (layers.Operation, error) {
	offset, length := r.span(chunk)
	if offset >= content.Size() {
		return layers.Remove, nil
	}
	// A chunk that was cut short, or a short last one that grew, is not merely redacted.
	if !slices.Contains(r.openings.Redacted(), chunk) || min(int64(r.table.BlockSize()), content.Size()-offset) != length {
		return layers.Modify, nil
	}
	held, err := r.read(content, chunk)
	if slices.ContainsFunc(held, func(b byte) bool { return b != 0 }) {
		return layers.Modify, err
	}
	return layers.Redact, err
}

// read returns what a file holds in the place of a signed chunk.
func (r *Record) read(content io.ReaderAt, chunk int) ([]byte, error) {
	offset, length := r.span(chunk)
	held := make([]byte, length)
	n, err := content.ReadAt(held, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return held[:n], err
}

// intactRuns names the first runs of proven chunks, such as "chunk:4-17".
func (r *Record) intactRuns(location mtss.Location) (runs []string) {
	ends := location.Suspects
	if !location.Partial {
		ends = append(slices.Clip(ends), r.table.Len())
	}
	start := 0
	for _, end := range ends {
		switch {
		case len(runs) == mostListed:
			return runs
		case end == start+1:
			runs = append(runs, blockName(int64(start)))
		case end > start:
			runs = append(runs, fmt.Sprintf("%s-%d", blockName(int64(start)), end-1))
		}
		start = end + 1
	}
	return runs
}
