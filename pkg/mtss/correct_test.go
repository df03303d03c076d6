package mtss

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"strings"
	"testing"
)

func TestSearchCorrectsAStream(t *testing.T) {
	data := randomBytes(seeded(), 9001)
	for _, blockSize := range []int{1, 2} {
		table := streamTable(data, blockSize, 4)
		now := flip(data, blockSize, 0, 1, 2500)[:len(data)-1]
		result := must(correctorOf(table, now, nil).Correct(t.Context(), SearchOptions{Exhaustive: true}))
		if len(result.Failed) > 0 || !bytes.Equal(must(restoreBytes(table, now, nil, result.Blocks)), data) {
			t.Errorf("blocks of %d: %+v", blockSize, result)
		}
	}
}

func namedCorrector(table *Table, now []Block) *Corrector {
	return must(table.Corrector(now, nil, must(table.Locate(now, nil))))
}

// With rows of several levels, every position in a piece comes up.
func TestEveryBlockHasARowToItself(t *testing.T) {
	random := seeded()
	for _, s := range []struct{ n, d int }{{5, 5}, {12, 2}, {700, 1}, {2500, 2}, {900, 4}} {
		blocks := numberedBlocks(s.n)
		table := must(NewTable(blocks, s.d))
		for range 40 {
			changed := pick(random, s.n, s.d)
			c := namedCorrector(table, damage(blocks, changed...))
			for _, i := range changed {
				if !c.Match(i, content(i)) || !c.MatchSum(i, blocks[i].Sum) || c.Match(i, content(i+1)) {
					t.Fatalf("%+v: wrong verdict on block %d of %v", s, i, changed)
				}
			}
		}
	}
}

func TestPathFromEveryPosition(t *testing.T) {
	items := randomBytes(seeded(), 1060*digestSize)
	for _, count := range []int{1, 32, 33, 1024, 1025, 1060} {
		for watched := range count {
			var row tree
			row.write(0, pieceSize, items[:watched*digestSize])
			row.watchNext(pieceSize)
			row.write(0, pieceSize, items[watched*digestSize:count*digestSize])
			root, node := row.root(), digest(items[watched*digestSize:])
			for _, s := range row.path.steps {
				if digest(s.input[s.offset:]) != node {
					t.Fatalf("item %d of %d: the path is broken", watched, count)
				}
				node = sha256.Sum256(s.input)
			}
			if node != root || len(row.path.steps) > 3 {
				t.Fatalf("item %d of %d: %d steps do not reach the root", watched, count, len(row.path.steps))
			}
		}
	}
}

func TestCorrectsWhatItCanAndNamesTheRest(t *testing.T) {
	blocks := numberedBlocks(400)
	blocks[0].Sum = sha256.Sum256(nil)
	c := namedCorrector(must(NewTable(blocks, 4)), damage(blocks, 0, 77, 250, 399))
	options := SearchOptions{MaxBytes: 2, Candidates: func(int) [][]byte { return [][]byte{content(1), content(250)} }}
	result := must(c.Correct(t.Context(), options))
	if empty, ok := result.Blocks[0]; !ok || len(empty) > 0 || string(result.Blocks[77]) != "77" || string(result.Blocks[250]) != "250" || len(result.Blocks) != 3 {
		t.Errorf("corrected %v", result.Blocks)
	}
	wantError(t, "longer than the search", result.Failed[399], ErrNoMatch)
}

func TestCorrectionMustMatchTheWholeHash(t *testing.T) {
	blocks := numberedBlocks(9)
	table := must(NewTable(blocks, 2))
	options := SearchOptions{MaxBytes: 1}
	if result := must(namedCorrector(table, damage(blocks, 3)).Correct(t.Context(), options)); string(result.Blocks[3]) != "3" {
		t.Errorf("corrected %+v", result)
	}
	table.hashes[len(table.hashes)-1][0] ^= 1
	wantError(t, "wrong h*", errorOf(namedCorrector(table, damage(blocks, 3)).Correct(t.Context(), options)), ErrInconsistent)
}

func TestCorrectionPastTheTolerance(t *testing.T) {
	blocks := numberedBlocks(5)
	if c := namedCorrector(must(NewTable(blocks, 2)), damage(blocks, 0, 1, 2)); !c.Match(1, content(1)) {
		t.Error("the identity isolates every block")
	}
	c := namedCorrector(must(NewTable(blocks, 0)), damage(blocks, 1))
	wantError(t, "no row", errorOf(c.Search(t.Context(), 1, SearchOptions{MaxBytes: 1})), ErrExceeded)
}

func TestWeakHashIsAmbiguous(t *testing.T) {
	blocks := numberedBlocks(50)
	table := must(newTable(len(blocks), 2))
	table.commitHash = func(in []byte) digest { return digest{sha256.Sum256(in)[0]} }
	must(table.hashBlocks(blocks, nil))
	c := must(table.Corrector(without(blocks, 42), nil, Location{Suspects: []int{42}}))
	result := must(c.Correct(t.Context(), SearchOptions{MaxBytes: 2, Exhaustive: true}))
	if wantError(t, "an 8-bit hash", result.Failed[42], ErrAmbiguous); len(result.Blocks) > 0 {
		t.Errorf("released %v", result.Blocks)
	}
}

func TestSHA256IsInjectiveOnShortBlocks(t *testing.T) {
	seen := map[digest]bool{sha256.Sum256(nil): true}
	for i := range 1 << 16 {
		seen[sha256.Sum256([]byte{byte(i)})], seen[sha256.Sum256([]byte{byte(i), byte(i >> 8)})] = true, true
	}
	if len(seen) != 1+1<<8+1<<16 {
		t.Errorf("only %d distinct hashes", len(seen))
	}
}

func TestHopelessSearchIsRefused(t *testing.T) {
	for blockSize, want := range map[int]string{4: "would take about", 16: "years", 4096: "more than 1e+100 years"} {
		data := make([]byte, 10*blockSize)
		c := correctorOf(streamTable(data, blockSize, 1), flip(data, blockSize, 2), nil)
		var hopeless *HopelessError
		if _, err := c.Search(t.Context(), 2, SearchOptions{}); !errors.As(err, &hopeless) || !strings.Contains(err.Error(), want) {
			t.Errorf("blocks of %d: %v", blockSize, err)
		}
	}
}

func TestSearchIsCancellable(t *testing.T) {
	data := slices.Repeat([]byte{0xff}, 70)
	c := correctorOf(streamTable(data, 7, 1), flip(data, 7, 2), nil)
	ctx, cancel := context.WithCancel(t.Context())
	go cancel()
	wantError(t, "2^56 guesses", errorOf(c.Correct(ctx, SearchOptions{MaxGuesses: 1 << 60})), context.Canceled)
}
