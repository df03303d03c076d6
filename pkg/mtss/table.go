package mtss

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mtss-oci/mtss-oci/internal/limits"
	"github.com/mtss-oci/mtss-oci/pkg/cff"
)

const (
	tableMagic      = "MTST"
	tableHeaderSize = 33 // without fixed blocks
)

// A Table is the paper's T: a header, a hash for each row of a cover-free
// family, and the hash h* of the whole message. It is unsigned and immutable.
type Table struct {
	family     *cff.Family
	redactable bool
	fixed      []int // blocks that may not be redacted
	blockSize  int   // of a stream; 0 for named blocks
	size       int64 // of a stream
	hashes     []digest
	// commitHash is SHA-256. Only a weak one can show what a collision does.
	commitHash func([]byte) digest
}

// newTable returns a table for n blocks that has no hashes yet.
func newTable(n, tolerance int) (*Table, error) {
	if err := limits.Tolerance.Check(int64(tolerance)); err != nil {
		return nil, err
	}
	spec, err := cff.Choose(n, tolerance)
	if err != nil {
		return nil, err
	}
	family, err := cff.New(spec)
	if err != nil {
		return nil, err
	}
	return &Table{family: family, commitHash: sha256.Sum256}, nil
}

// Len returns the number of signed blocks, n.
func (t *Table) Len() int { return t.family.Spec().Columns }

// Tolerance returns d, the most changed blocks that the table locates exactly.
func (t *Table) Tolerance() int { return t.family.Spec().Tolerance }

// Redactable reports whether the table needs [Openings].
func (t *Table) Redactable() bool { return t.redactable }

// Fixed returns the blocks that may not be redacted, in ascending order.
func (t *Table) Fixed() []int { return slices.Clone(t.fixed) }

// Family returns the table's cover-free family.
func (t *Table) Family() *cff.Family { return t.family }

// BlockSize returns the block size of a stream's table, or 0 for named blocks.
func (t *Table) BlockSize() int { return t.blockSize }

// Size returns the signed length of a stream, or 0 for named blocks.
func (t *Table) Size() int64 { return t.size }

// MarshalBinary returns the table's only encoding.
func (t *Table) MarshalBinary() ([]byte, error) {
	spec := t.family.Spec()
	out := appendPreamble(make([]byte, 0, tableHeaderSize+4*len(t.fixed)+digestSize*len(t.hashes)), tableMagic)
	var flags byte
	if t.redactable {
		flags = 1
	}
	out = append(out, flags)
	out = appendUint32(out, spec.Columns)
	out = binary.BigEndian.AppendUint16(out, uint16(spec.Tolerance))
	out = append(out, byte(spec.Construction))
	out = append(out, byte(spec.Field>>16), byte(spec.Field>>8), byte(spec.Field), byte(spec.Degree))
	out = appendUint32(out, t.blockSize)
	out = binary.BigEndian.AppendUint64(out, uint64(t.size))
	out = appendIndices(out, t.fixed)
	for i := range t.hashes {
		out = append(out, t.hashes[i][:]...)
	}
	return out, nil
}

// ParseTable decodes a table. It does not authenticate it.
func ParseTable(data []byte) (*Table, error) {
	d := newDecoder("table", tableMagic, data)
	flags := d.uint(1)
	spec := cff.Spec{
		Columns:      int(d.uint(4)),
		Tolerance:    int(d.uint(2)),
		Construction: cff.Construction(d.uint(1)),
		Field:        int(d.uint(3)),
		Degree:       int(d.uint(1)),
	}
	t := &Table{redactable: flags == 1, blockSize: int(d.uint(4)), size: d.uint(8), fixed: d.indices(), commitHash: sha256.Sum256}
	if d.err != nil {
		return nil, d.err
	}
	if flags > 1 || spec.Construction > cff.Polynomial {
		return nil, fmt.Errorf("table (flags %d, %v): %w", flags, spec, ErrUnsupported)
	}
	if err := limits.Tolerance.Check(int64(spec.Tolerance)); err != nil {
		return nil, fmt.Errorf("%w table: %w", ErrMalformed, err)
	}
	rows, err := spec.Rows()
	switch {
	case err != nil:
		d.fail(err.Error())
	case spec.Field > rows:
		d.fail("its field is larger than its rows can use")
	case t.blockSize == 0 && t.size != 0, t.blockSize > 0 && countBlocks(t.size, t.blockSize) != int64(spec.Columns):
		d.fail("its size, block size and number of blocks disagree")
	case len(t.fixed) > 0 && (!t.redactable || t.fixed[len(t.fixed)-1] >= spec.Columns):
		d.fail("it fixes a block that could not be redacted anyway")
	}
	hashes := d.bytes((int64(rows) + 1) * digestSize)
	if err := d.finish(); err != nil {
		return nil, err
	}
	t.hashes = make([]digest, rows+1)
	for i := range t.hashes {
		t.hashes[i] = digest(hashes[i*digestSize:])
	}
	if t.family, err = cff.New(spec); err != nil {
		return nil, err
	}
	return t, nil
}

func countBlocks(size int64, blockSize int) int64 {
	if size == 0 {
		return 0
	}
	return (size-1)/int64(blockSize) + 1
}

// indexSet returns indices sorted and without repeats, if all are below n.
func indexSet(indices []int, n int) ([]int, error) {
	set := slices.Compact(slices.Sorted(slices.Values(indices)))
	for _, index := range set {
		if index < 0 || index >= n {
			return nil, fmt.Errorf("there is no block %d among %d, counted from 0", index, n)
		}
	}
	return set, nil
}
