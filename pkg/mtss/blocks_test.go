package mtss

import (
	"slices"
	"testing"
)

var shapes = []struct{ n, d int }{{1, 1}, {2, 16}, {12, 2}, {40, 16}, {100, 1}, {500, 2}, {1000, 3}, {3000, 4}, {1500, 16}, {1100, 1024}}

func TestLocatesExactlyWithinTolerance(t *testing.T) {
	random := seeded()
	for _, s := range shapes {
		blocks := numberedBlocks(s.n)
		table := reparse(must(NewTable(blocks, s.d)))
		for _, count := range []int{0, 1, s.d / 2, s.d, s.d, s.d, s.d, s.d} {
			changed := pick(random, s.n, count)
			loc := must(table.Locate(damage(blocks, changed...), nil))
			if loc.Exceeded || !slices.Equal(loc.Suspects, changed) || loc.Intact() != (count == 0) {
				t.Fatalf("%+v: changed %v, located %+v", s, changed, loc)
			}
		}
	}
}

func TestNeverClearsAChangedBlock(t *testing.T) {
	random := seeded()
	for _, s := range shapes[2:] {
		blocks := numberedBlocks(s.n)
		table := must(NewTable(blocks, s.d))
		for _, count := range []int{s.d + 1, s.d + 1, s.d + 2, 3 * s.d, s.n} {
			changed := pick(random, s.n, count)
			for _, now := range [][]Block{damage(blocks, changed...), without(blocks, changed...)} {
				loc := must(table.Locate(now, nil))
				if !loc.Exceeded || slices.ContainsFunc(changed, func(i int) bool { return !slices.Contains(loc.Suspects, i) }) {
					t.Fatalf("%+v: changed %v, located %+v", s, changed, loc)
				}
			}
		}
	}
}

func TestEmptyMessageAndToleranceZero(t *testing.T) {
	for _, d := range []int{0, 1, 16} {
		if !must(reparse(must(NewTable(nil, d))).Locate(nil, nil)).Intact() {
			t.Errorf("d=%d: the empty message is not intact", d)
		}
	}
	blocks := numberedBlocks(3)
	table := reparse(must(NewTable(blocks, 0)))
	if len(table.hashes) != 1 || !must(table.Locate(blocks, nil)).Intact() {
		t.Error("tolerance 0 is not just h*")
	}
	for i := range blocks {
		if loc := must(table.Locate(damage(blocks, i), nil)); !loc.Exceeded || len(loc.Suspects) != 3 {
			t.Errorf("located %+v", loc)
		}
	}
}

func TestNamesAndPositionsAreBound(t *testing.T) {
	blocks := numberedBlocks(200)
	table := must(NewTable(blocks, 3))
	now := slices.Clone(blocks)
	now[4], now[5] = now[5], now[4]
	now[9].Name += "x"
	if loc := must(table.Locate(now, nil)); !slices.Equal(loc.Suspects, []int{4, 5, 9}) {
		t.Errorf("located %+v", loc)
	}
	if errorOf(table.Locate(blocks[:199], nil)) == nil {
		t.Error("a shortened message was accepted")
	}
}

func TestContradictoryHashesFail(t *testing.T) {
	blocks := numberedBlocks(200)
	table := must(NewTable(blocks, 3))
	table.hashes[len(table.hashes)-1][0] ^= 1
	wantError(t, "only h* fails", errorOf(table.Locate(blocks, nil)), ErrInconsistent)

	table = must(NewTable(blocks, 3))
	table.hashes[slices.Index(table.rowsOf([]int{8}), false)][0] ^= 1
	wantError(t, "a row fails without a suspect", errorOf(table.Locate(damage(blocks, 8), nil)), ErrInconsistent)
}

func TestBadArgumentsAreRefused(t *testing.T) {
	blocks := numberedBlocks(3)
	named, stream := must(NewTable(blocks, 1)), streamTable([]byte("abc"), 1, 1)
	for i, err := range []error{
		errorOf(NewTable(blocks, -1)), errorOf(NewTable(blocks, 1025)), errorOf(NewTable(without(blocks, 1), 1)),
		errorOf(stream.Locate(blocks, nil)), errorOf(locateBytes(named, nil, nil)), errorOf(named.Redact(nil, []int{0})),
		errorOf(newStreamTable(10, 0, 1)), errorOf(newStreamTable(-1, 1, 1)), errorOf(newStreamTable(1<<40, 1, 1)),
		errorOf(NewParityBuilder(3, 0)), errorOf(NewParityBuilder(3, MaxParity+1)), errorOf(SizesFor(-1, 1, 0, 64)),
	} {
		if err == nil {
			t.Errorf("case %d was accepted", i)
		}
	}
}
