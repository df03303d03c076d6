package mtss

import (
	"fmt"
	"slices"
)

// A Structure is the paper's authorized modification structure S: the sets of
// blocks that may change together. It holds the empty set, and each set that
// one of its clauses allows. One clause for each set can express any S.
type Structure []Clause

// A Clause allows any Min to Max of its blocks to change, if no other does.
type Clause struct {
	Blocks   []int
	Min, Max int
}

// Allows reports whether changed, a list of distinct blocks, is in S.
func (s Structure) Allows(changed []int) bool {
	return len(changed) == 0 || slices.ContainsFunc(s, func(c Clause) bool {
		outside := func(block int) bool { return !slices.Contains(c.Blocks, block) }
		return len(changed) >= c.Min && len(changed) <= c.Max && !slices.ContainsFunc(changed, outside)
	})
}

// check requires that the table can locate every set in S.
func (s Structure) check(t *Table) error {
	for i, c := range s {
		if c.Min < 0 || c.Min > c.Max || c.Max > t.Tolerance() {
			return fmt.Errorf("clause %d allows %d to %d changes, which is not within 0 to the tolerance of %d", i, c.Min, c.Max, t.Tolerance())
		}
		if _, err := indexSet(c.Blocks, t.Len()); err != nil {
			return fmt.Errorf("clause %d: %w", i, err)
		}
	}
	return nil
}

func (s Structure) encode() []byte {
	var out []byte
	for _, c := range s {
		out = appendUint32(appendUint32(out, c.Min), c.Max)
		out = appendIndices(out, slices.Compact(slices.Sorted(slices.Values(c.Blocks))))
	}
	return out
}

func parseStructure(data []byte) (Structure, error) {
	d := &decoder{what: "structure", rest: data}
	s := Structure{}
	for len(d.rest) > 0 && d.err == nil {
		s = append(s, Clause{Min: int(d.uint(4)), Max: int(d.uint(4)), Blocks: d.indices()})
	}
	return s, d.err
}
