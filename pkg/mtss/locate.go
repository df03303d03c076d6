package mtss

import "slices"

// A Location says which blocks differ from the signed ones.
type Location struct {
	// Suspects lists, in ascending order, the signed blocks that are not proven
	// intact. Unless Exceeded is set, these are exactly the blocks that were
	// changed, removed or redacted.
	Suspects []int
	// Exceeded means that Suspects and Added together are past the tolerance.
	// Some suspects may then be intact.
	Exceeded bool
	// Added counts the blocks of a stream that follow the last signed one.
	Added int64
	// Partial means that a stream has too many suspects to list: nothing after
	// the last one listed is proven intact. It implies Exceeded.
	Partial bool
}

// Intact reports whether the message is the signed one.
func (l Location) Intact() bool { return len(l.Suspects) == 0 && l.Added == 0 && !l.Exceeded }

// failRows fails the rows of count blocks, visiting at most budget of them,
// and reports whether every row has now failed. It strides through the blocks,
// because neighbours share rows and a spread sample fails all rows soonest.
func (t *Table) failRows(failed []bool, count, budget int, block func(i int) int) bool {
	passing := 0
	for _, f := range failed {
		if !f {
			passing++
		}
	}
	const stride = 2654435761 // a prime above any count
	var rows []int
	for i := 0; i < min(count, budget) && passing > 0; i++ {
		rows = t.family.AppendColumn(rows[:0], block(int(int64(i)*stride%int64(count))))
		for _, row := range rows {
			if !failed[row] {
				failed[row] = true
				passing--
			}
		}
	}
	return passing == 0
}

func (t *Table) compareRows(rows *rowHasher, failed []bool, openings *Openings) {
	for i := range failed {
		failed[i] = failed[i] || t.commit(i, openings, rows.trees[i].root()) != t.hashes[i]
	}
}

// decode turns failed rows into at most limit suspects. It is called only when
// h* does not match, so finding none is a failure.
func (t *Table) decode(failed []bool, added int64, limit int) (Location, error) {
	loc := Location{Added: added}
	loc.Suspects, loc.Partial = t.covered(failed, limit)
	if len(loc.Suspects) == 0 {
		return Location{}, ErrInconsistent
	}
	loc.Exceeded = loc.Partial || added > int64(t.Tolerance()-len(loc.Suspects))
	if !loc.Exceeded && !slices.Equal(failed, t.rowsOf(loc.Suspects)) {
		return Location{}, ErrInconsistent
	}
	return loc, nil
}

func (t *Table) covered(failed []bool, limit int) (blocks []int, more bool) {
	if !slices.Contains(failed, false) {
		blocks = make([]int, min(limit, t.Len()))
		for i := range blocks {
			blocks[i] = i
		}
		return blocks, t.Len() > limit
	}
	for block := range t.family.Covered(failed) {
		if len(blocks) == limit {
			return blocks, true
		}
		blocks = append(blocks, block)
	}
	return blocks, false
}

// rowsOf marks the rows that hold any of the blocks.
func (t *Table) rowsOf(blocks []int) []bool {
	marked := make([]bool, t.family.Rows())
	t.failRows(marked, len(blocks), len(blocks), func(i int) int { return blocks[i] })
	return marked
}
