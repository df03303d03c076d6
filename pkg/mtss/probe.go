package mtss

import (
	"crypto/sha256"
	"encoding"
	"hash"
	"slices"
)

// probe is all that is needed to test guesses at one block.
type probe struct {
	table      *Table
	index      int
	name       string
	steps      []step
	commitment []byte // ends with the row's root
	want       digest
}

// resumableHash is what crypto/sha256 documents its hashes to be.
type resumableHash interface {
	hash.Hash
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
}

// tester is one goroutine's copy of a probe.
type tester struct {
	*probe
	hash   resumableHash
	tails  []step   // the steps from the 64-byte block that a guess changes
	states [][]byte // the hash's state before each tail
	last   []byte
}

func (p *probe) newTester() *tester {
	t := &tester{probe: p, hash: sha256.New().(resumableHash), last: slices.Clone(p.commitment)}
	for _, s := range p.steps {
		fixed := s.offset / sha256.BlockSize * sha256.BlockSize
		t.hash.Reset()
		t.hash.Write(s.input[:fixed])
		state, _ := t.hash.MarshalBinary() // SHA-256 never fails to
		t.states = append(t.states, state)
		t.tails = append(t.tails, step{slices.Clone(s.input[fixed:]), s.offset - fixed})
	}
	return t
}

func (t *tester) matches(content []byte) bool {
	if !t.table.direct() {
		return t.matchesSum(sha256.Sum256(content))
	}
	copy(t.tails[0].input[t.tails[0].offset:], content)
	return t.climb()
}

func (t *tester) matchesSum(sum digest) bool {
	*(*digest)(t.tails[0].input[t.tails[0].offset:]) = leaf(t.index, &sum, t.name)
	return t.climb()
}

// climb hashes each step straight into its place in the next.
func (t *tester) climb() bool {
	for i, tail := range t.tails {
		if t.hash.UnmarshalBinary(t.states[i]) != nil {
			return false
		}
		t.hash.Write(tail.input)
		into := t.last[len(t.last)-digestSize:]
		if i+1 < len(t.tails) {
			into = t.tails[i+1].input[t.tails[i+1].offset:]
		}
		t.hash.Sum(into[:0])
	}
	return t.table.commitHash(t.last) == t.want
}
