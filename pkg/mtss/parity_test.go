package mtss

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/mtss-oci/mtss-oci/internal/limits"
)

func TestParityFieldHasNoZeroDivisors(t *testing.T) {
	for root := range 256 {
		if s := (symbol{byte(root)}); s.times(s)[0]^s[0] == fieldConstant {
			t.Fatalf("y² + y + %#x has the root %#x", fieldConstant, root)
		}
	}
}

func TestParityRebuildsAnyBlocks(t *testing.T) {
	random := seeded()
	for _, s := range []struct{ n, count, longest int }{{1, 1, 1}, {3, 5, 9}, {6, 2, 100_000}, {700, 4, 300}, {100, MaxParity, 40}, {parityGroup + 900, 2, 6}} {
		blocks, longest := make([][]byte, s.n), 0
		for i := range blocks {
			blocks[i] = randomBytes(random, random.IntN(s.longest))
			longest = max(longest, len(blocks[i]))
		}
		parity := parityOf(blocks, s.count)
		if size := len(must(parity.MarshalBinary())); size > 10+len(parity.sums)*(4+s.count*(longest+5)) {
			t.Errorf("%+v: %d bytes", s, size)
		}
		for _, missing := range [][]int{nil, {s.n - 1}, pick(random, s.n, s.count), pick(random, min(s.n, s.count), s.count)} {
			rebuilt := must(parity.Rebuild(addExcept(parity.Builder(), blocks, missing)))
			if len(rebuilt) != len(missing) || slices.ContainsFunc(missing, func(i int) bool { return !bytes.Equal(rebuilt[i], blocks[i]) }) {
				t.Fatalf("%+v: did not rebuild %v", s, missing)
			}
		}
	}
}

func TestParityErrors(t *testing.T) {
	blocks := [][]byte{[]byte("one"), []byte("three"), {}}
	parity := parityOf(blocks, 1)
	wantError(t, "two missing", errorOf(parity.Rebuild(addExcept(parity.Builder(), blocks, []int{0, 1}))), ErrExceeded)
	wrong := addExcept(parity.Builder(), [][]byte{[]byte("six"), []byte("three")}, nil)
	wantError(t, "a wrong block", errorOf(parity.Rebuild(wrong)), ErrNoMatch)
	if errorOf(wrong.Parity()) == nil || wrong.Add(0, bytes.NewReader(nil)) == nil || parity.Builder().Add(3, bytes.NewReader(nil)) == nil {
		t.Error("a block was left out, added twice or out of range")
	}
	b := must(NewParityBuilder(1, 1))
	wantError(t, "a cut reader", b.Add(0, iotest.ErrReader(io.ErrUnexpectedEOF)), io.ErrUnexpectedEOF)
	wantError(t, "a spoilt builder", errorOf(b.Parity()), io.ErrUnexpectedEOF)

	b = must(NewParityBuilder(1, 2))
	b.size = limits.ParityBytes.Max - 1<<20
	var limit *limits.Error
	if err := b.Add(0, zeros{}); !errors.As(err, &limit) {
		t.Errorf("an endless block: %v", err)
	}
}

func TestStreamParity(t *testing.T) {
	random := seeded()
	for _, s := range []struct{ size, blockSize int }{{200_001, 1}, {200_001, 4096}, {1000, 7}} {
		data := randomBytes(random, s.size)
		table := streamTable(data, s.blockSize, 4)
		parity := must(table.StreamParity(t.Context(), bytes.NewReader(data), 3))
		rebuild := func(now []byte) (map[int][]byte, error) {
			return table.RebuildStream(t.Context(), parity, bytes.NewReader(now), int64(len(now)), must(locateBytes(table, now, nil)).Suspects)
		}
		flipped := flip(data, s.blockSize, 0, 20)
		for _, now := range [][]byte{data, flipped[:s.size-1], append(flipped, 1), data[:(table.Len()-3)*s.blockSize]} {
			if !bytes.Equal(must(restoreBytes(table, now, nil, must(rebuild(now)))), data) {
				t.Errorf("%+v: restored something else", s)
			}
		}
		wantError(t, "four blocks", errorOf(rebuild(flip(data, s.blockSize, 0, 10, 20, 30))), ErrExceeded)
	}
}
