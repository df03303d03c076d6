package mtss

import (
	"bytes"
	"slices"
	"testing"
)

func redactable(blocks []Block, tolerance int, fixed ...int) (*Table, *Openings) {
	table, openings, err := NewRedactableTable(blocks, tolerance, fixed...)
	return reparse(must(table, err)), openings
}

func redact(table *Table, openings *Openings, indices ...int) *Openings {
	return must(ParseOpenings(must(must(table.Redact(openings, indices)).MarshalBinary())))
}

func TestRedactionsAndChangesShareTheTolerance(t *testing.T) {
	blocks := numberedBlocks(300)
	table, original := redactable(blocks, 3)
	openings := redact(table, redact(table, original, 10), 200, 10)
	if !must(table.Locate(blocks, original)).Intact() || !slices.Equal(openings.Redacted(), []int{10, 200}) {
		t.Fatalf("redacting changed the original openings, or lists %v", openings.Redacted())
	}
	now := without(blocks, 10, 200)
	if loc := must(table.Locate(damage(now, 4), openings)); loc.Exceeded || !slices.Equal(loc.Suspects, []int{4, 10, 200}) {
		t.Errorf("located %+v", loc)
	}
	if !must(table.Locate(damage(now, 4, 6), openings)).Exceeded {
		t.Error("two redactions and two changes are within 3")
	}
	wantError(t, "four in all", errorOf(table.Redact(openings, []int{1, 2})), ErrExceeded)
}

func TestRedactionIsNoCoverForTampering(t *testing.T) {
	blocks := numberedBlocks(300)
	table, original := redactable(blocks, 3, 7, 5)
	openings := redact(table, original, 10)
	wantError(t, "false text in the slot", errorOf(table.Locate(damage(blocks, 10), openings)), ErrTampered)
	wantError(t, "a fixed block", errorOf(table.Redact(original, []int{5})), ErrTampered)
	wantError(t, "no openings", errorOf(table.Locate(blocks, nil)), ErrInconsistent)

	unfixed := *table
	unfixed.fixed = nil
	wantError(t, "forged for a fixed block", errorOf(table.Locate(without(blocks, 5), redact(&unfixed, original, 5))), ErrTampered)
	for name, forged := range map[string]*Openings{
		"listed but not erased": {redacted: []int{10}, salts: original.salts},
		"erased but not listed": {salts: openings.salts},
		"too few salts":         {salts: original.salts[1:]},
	} {
		wantError(t, name, errorOf(table.Locate(without(blocks, 10), forged)), ErrInconsistent)
	}
	_, other := redactable(blocks, 3, 7, 5)
	if !must(table.Locate(blocks, other)).Exceeded {
		t.Error("another signature's openings were accepted")
	}
}

func TestTheRightGuessCannotBeConfirmed(t *testing.T) {
	const secret = 17
	blocks := numberedBlocks(60)
	table, original := redactable(blocks, 2)
	items := leaves(blocks)
	rows := table.newRowHasher(nil)
	rows.write(0, items)
	roots := map[int]digest{table.family.Rows(): wholeRoot(items)}
	for _, row := range table.family.AppendColumn(nil, secret) {
		roots[row] = rows.trees[row].root()
	}
	// confirmed tries every 16 bytes of what is published, and none, as the salt.
	confirmed := func(openings *Openings) (count int) {
		published := slices.Concat(must(table.MarshalBinary()), must(openings.MarshalBinary()), make([]byte, saltSize))
		trial := &Openings{salts: make([]salt, len(table.hashes))}
		for i, root := range roots {
			if table.commit(i, nil, root) == table.hashes[i] || bytes.Contains(published, root[:]) {
				count++
			}
			for at := range len(published) - saltSize + 1 {
				if trial.salts[i] = salt(published[at:]); table.commit(i, trial, root) == table.hashes[i] {
					count++
				}
			}
		}
		return count
	}
	openings := redact(table, original, secret)
	if before, after := confirmed(original), confirmed(openings); before != len(roots) || after != 0 {
		t.Errorf("%d hashes confirm the guess before redaction and %d after; want %d and 0", before, after, len(roots))
	}
	c := must(table.Corrector(without(blocks, secret), openings, Location{}))
	wantError(t, "search", errorOf(c.Search(t.Context(), secret, SearchOptions{MaxBytes: 2})), ErrRedacted)
}

func TestRedactedStream(t *testing.T) {
	for _, blockSize := range []int{2, 100} {
		data := randomBytes(seeded(), 80*blockSize+1)
		table, openings, err := NewRedactableStreamTable(t.Context(), bytes.NewReader(data), int64(len(data)), blockSize, 3)
		table = reparse(must(table, err))
		openings = redact(table, openings, 5, 80)
		blanked := slices.Clone(data)
		clear(blanked[5*blockSize : 6*blockSize])
		clear(blanked[80*blockSize:])
		now := flip(blanked, blockSize, 9)
		if loc := must(locateBytes(table, now, openings)); loc.Exceeded || !slices.Equal(loc.Suspects, []int{5, 9, 80}) {
			t.Errorf("located %+v", loc)
		}
		result := must(correctorOf(table, now, openings).Correct(t.Context(), SearchOptions{
			Candidates: func(i int) [][]byte { return [][]byte{data[i*blockSize:][:blockSize]} },
		}))
		if len(result.Blocks) != 1 || !bytes.Equal(must(restoreBytes(table, now, openings, result.Blocks)), blanked) {
			t.Errorf("corrected %+v", result)
		}
		for name, tampered := range map[string][]byte{
			"not blanked": data, "filled": flip(blanked, blockSize, 5), "cut off": blanked[:len(data)-1], "grown": append(slices.Clone(blanked), 0),
		} {
			wantError(t, name, errorOf(locateBytes(table, tampered, openings)), ErrTampered)
		}
		wantError(t, "parity", errorOf(table.StreamParity(t.Context(), bytes.NewReader(data), 1)), errRedactableParity)
	}
}
