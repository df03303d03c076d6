package mtss

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"testing"
	"testing/iotest"
)

func TestStreamLocatesAndRestores(t *testing.T) {
	random := seeded()
	for _, s := range []struct{ size, blockSize, d int }{
		{1, 1, 1}, {5, 8, 2}, {3000, 1, 1}, {100_003, 1, 4}, {20_000, 3, 2}, {40_001, 32, 3}, {40_001, 33, 3},
		{300_000, 4096, 2}, {700_000, 300_000, 16}, {4<<20 + 70_000, 2, 2},
	} {
		data := randomBytes(random, s.size)
		table := streamTable(data, s.blockSize, s.d)
		if !must(locateBytes(table, data, nil)).Intact() {
			t.Fatalf("%+v: not intact", s)
		}
		changed := append(pick(random, table.Len()-1, s.d-1), table.Len()-1)
		now := flip(data, s.blockSize, changed...)
		if loc := must(locateBytes(table, now, nil)); loc.Exceeded || !slices.Equal(loc.Suspects, changed) {
			t.Fatalf("%+v: changed %v, located %+v", s, changed, loc)
		}
		corrector, blocks := correctorOf(table, now, nil), map[int][]byte{}
		for _, i := range changed {
			start, length := table.blockRange(i)
			blocks[i] = data[start:][:length]
			if !corrector.Match(i, blocks[i]) || corrector.Match(i, now[start:][:length]) || corrector.Match(i, append(slices.Clone(blocks[i]), 0)) {
				t.Fatalf("%+v: wrong verdict on a guess at block %d", s, i)
			}
		}
		if !bytes.Equal(must(restoreBytes(table, now, nil, blocks)), data) {
			t.Fatalf("%+v: restored something else", s)
		}
	}
}

// Zeros are the hard case, as they are also the padding.
func TestEveryTruncationAndExtensionIsLocated(t *testing.T) {
	for _, blockSize := range []int{1, 4, 40, 4096} {
		for _, size := range []int{0, 30 * blockSize, 30*blockSize + blockSize/2} {
			table := streamTable(make([]byte, size), blockSize, 2)
			for now := max(0, size-4*blockSize); now <= size+4*blockSize; now += max(1, blockSize/4) {
				var want Location
				for i := range 40 {
					lengthIn := func(size int) int { return max(0, min(blockSize, size-i*blockSize)) }
					if lengthIn(size) == 0 && lengthIn(now) > 0 {
						want.Added++
					} else if lengthIn(size) != lengthIn(now) {
						want.Suspects = append(want.Suspects, i)
					}
				}
				got := must(locateBytes(table, make([]byte, now), nil))
				missed := slices.ContainsFunc(want.Suspects, func(i int) bool { return !slices.Contains(got.Suspects, i) })
				if missed || got.Added != want.Added || got.Exceeded != (len(want.Suspects)+int(want.Added) > 2) ||
					!got.Exceeded && !slices.Equal(got.Suspects, want.Suspects) {
					t.Fatalf("blocks of %d, %d bytes to %d: got %+v, want %+v", blockSize, size, now, got, want)
				}
			}
		}
	}
}

func TestChangeWithExtension(t *testing.T) {
	data := randomBytes(seeded(), 1001)
	now := append(flip(data, 10, 7), make([]byte, 15)...)
	loc := must(locateBytes(streamTable(data, 10, 3), now, nil))
	if !slices.Equal(loc.Suspects, []int{7, 100}) || loc.Added != 1 || loc.Exceeded {
		t.Errorf("located %+v", loc)
	}
}

func TestLongTruncationStillProvesTheStart(t *testing.T) {
	data := randomBytes(seeded(), 200_000)
	loc := must(locateBytes(streamTable(data, 1, 2), data[:100_000], nil))
	if tail := loc.Suspects[len(loc.Suspects)-100_000:]; !loc.Exceeded || tail[0] != 100_000 || loc.Suspects[0] < 70_000 {
		t.Errorf("%d suspects from %d", len(loc.Suspects), loc.Suspects[0])
	}
}

func TestSuspectsAreBounded(t *testing.T) {
	for _, d := range []int{0, 1, 4} {
		table := must(newStreamTable(1<<30, 1, d))
		table.hashes = make([]digest, table.family.Rows()+1)
		loc := must(locateBytes(table, []byte("short"), nil))
		if !loc.Partial || !loc.Exceeded || len(loc.Suspects) != maxSuspects {
			t.Errorf("d=%d: %d suspects, partial %v", d, len(loc.Suspects), loc.Partial)
		}
	}
}

func TestStreamErrors(t *testing.T) {
	broken := errors.New("broken")
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, blockSize := range []int{1, 50} {
		build := func(ctx context.Context, r io.Reader) error {
			return errorOf(NewStreamTable(ctx, r, 100, blockSize, 2))
		}
		wantError(t, "short", build(t.Context(), io.LimitReader(zeros{}, 99)), io.ErrUnexpectedEOF)
		wantError(t, "broken", build(t.Context(), iotest.ErrReader(broken)), broken)
		wantError(t, "cancelled", build(cancelled, zeros{}), context.Canceled)
		wantError(t, "in dribbles", build(t.Context(), iotest.DataErrReader(iotest.OneByteReader(io.LimitReader(zeros{}, 100)))), nil)
		if build(t.Context(), io.LimitReader(zeros{}, 101)) == nil {
			t.Error("a stream longer than stated was signed")
		}
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestRestoreReleasesOnlyWhatWasSigned(t *testing.T) {
	data := randomBytes(seeded(), 1000)
	table, now := streamTable(data, 10, 2), flip(data, 10, 3)
	for name, c := range map[string]struct {
		now    []byte
		blocks map[int][]byte
	}{
		"uncorrected":   {now, nil},
		"wrong content": {now, map[int][]byte{3: make([]byte, 10)}},
		"wrong length":  {now, map[int][]byte{3: data[30:41]}},
		"no such block": {data, map[int][]byte{100: nil}},
		"cut off":       {data[:995], nil},
	} {
		out, err := restoreBytes(table, c.now, nil, c.blocks)
		if wantError(t, name, err, ErrNoMatch); len(out) > 0 {
			t.Errorf("%s: wrote %d bytes", name, len(out))
		}
	}
	full := errors.New("disk full")
	failing := writerFunc(func(p []byte) (int, error) { return len(p), full })
	wantError(t, "writer", table.Restore(t.Context(), failing, bytes.NewReader(data), 1000, nil, nil), full)

	large := make([]byte, 3*readBytes)
	meddling := writerFunc(func(p []byte) (int, error) { large[len(large)-1] = 1; return len(p), nil })
	if streamTable(large, 1000, 1).Restore(t.Context(), meddling, bytes.NewReader(large), int64(len(large)), nil, nil) == nil {
		t.Error("a change after the check went unnoticed")
	}
}
