package mtss

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sort"
)

// Restore writes the signed stream to w: the size bytes of r with the given
// blocks replaced, and anything added cut off. Redacted blocks stay zeros.
//
// It checks the result against the table first, and writes nothing if that
// fails with [ErrNoMatch]. It checks again while writing, in case r changes;
// after any error, discard what w received.
func (t *Table) Restore(ctx context.Context, w io.Writer, r io.ReaderAt, size int64, openings *Openings, blocks map[int][]byte) error {
	if err := t.checkStreamSize(size); err != nil {
		return err
	}
	patched := &patchedStream{table: t, base: r, size: size, blocks: blocks, indices: slices.Sorted(maps.Keys(blocks))}
	for _, index := range patched.indices {
		if !t.fits(index, blocks[index]) {
			return fmt.Errorf("%w: block %d was not signed with %d bytes", ErrNoMatch, index, len(blocks[index]))
		}
	}
	for index := t.presentBlocks(size); index < t.Len(); index++ {
		if _, ok := blocks[index]; !ok {
			return fmt.Errorf("%w: block %d is cut off", ErrNoMatch, index)
		}
	}
	loc, checked, err := t.locateStream(ctx, patched, t.size, openings)
	if err != nil {
		return err
	}
	if !slices.Equal(loc.Suspects, openings.Redacted()) {
		return fmt.Errorf("%w: the result still differs from what was signed", ErrNoMatch)
	}
	out := &stickyWriter{w: w}
	written, err := t.scan(ctx, io.TeeReader(io.NewSectionReader(patched, 0, t.size), out), t.Len(), nil)
	if out.err != nil {
		return out.err
	}
	if err == nil && written != checked {
		return errors.New("the input changed while it was being restored")
	}
	return err
}

// stickyWriter keeps a write error, which a buffered reader behind a tee drops
// if it comes with the last bytes.
type stickyWriter struct {
	w   io.Writer
	err error
}

func (s *stickyWriter) Write(p []byte) (n int, err error) {
	if s.err == nil {
		n, s.err = s.w.Write(p)
	}
	return n, s.err
}

// fits reports whether content has the signed length of a stream's block.
func (t *Table) fits(index int, content []byte) bool {
	_, length := t.blockRange(index)
	return index >= 0 && index < t.Len() && len(content) == length
}

// patchedStream reads base with some blocks replaced. These must include every
// block that base is too short for.
type patchedStream struct {
	table   *Table
	base    io.ReaderAt
	size    int64
	blocks  map[int][]byte
	indices []int
}

func (p *patchedStream) ReadAt(buf []byte, offset int64) (int, error) {
	if have := min(int64(len(buf)), p.size-offset); have > 0 {
		if n, err := p.base.ReadAt(buf[:have], offset); int64(n) < have {
			return 0, err
		}
	}
	for _, index := range p.indices[sort.SearchInts(p.indices, int(offset/int64(p.table.blockSize))):] {
		start, _ := p.table.blockRange(index)
		if start >= offset+int64(len(buf)) {
			break
		}
		copy(buf[max(0, start-offset):], p.blocks[index][max(0, offset-start):])
	}
	return len(buf), nil
}
