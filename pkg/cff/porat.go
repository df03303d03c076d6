package cff

import (
	"fmt"
	"math"
	"slices"
)

// maxGreedyWork bounds the words times the places that PoratRothschild visits.
const maxGreedyWork = 1 << 28

// PoratRothschild returns a linear code of n words whose family, by [FromCode],
// has tolerance at least d and O(d² log n) rows. It meets the Gilbert-Varshamov
// bound by fixing the entries of a random generator matrix one at a time, each
// time keeping the expected number of light words below one.
//
// That visits every word at every place, so n is limited to about a million.
// At such sizes [Choose] finds fewer rows.
func PoratRothschild(n, d int) (Code, error) {
	if err := checkSize(n, d); err != nil {
		return Code{}, err
	}
	if n < 2 || d < 1 || d > 1024 {
		return Code{}, fmt.Errorf("cff: Porat-Rothschild needs at least 2 columns and a tolerance of 1 to 1024, not %d and %d", n, d)
	}
	var best greedyCode
	for q := nextPrimePower(2 * (d + 1)); q < 4*(d+1); q = nextPrimePower(q + 1) {
		if g := planGreedyCode(n, d, q); best.q == 0 || g.length*g.q < best.length*best.q {
			best = g
		}
	}
	if cappedPower(best.q, best.dimension) > maxGreedyWork/best.length {
		return Code{}, fmt.Errorf("cff: Porat-Rothschild would take too long for %d columns at tolerance %d; use Choose", n, d)
	}
	f := newField(best.q)
	code := linearCode(f, best.generator(f), best.length-best.zeros)
	code.Size = n
	return code, nil
}

// greedyCode is a linear code in which no nonzero word has more than so many zeros.
type greedyCode struct{ q, dimension, length, zeros int }

// planGreedyCode finds the least length d·zeros+1 at which a random code is
// expected to have less than one bad word, counting multiples of a word once.
func planGreedyCode(n, d, q int) greedyCode {
	g := greedyCode{q: q, dimension: 1}
	for cappedPower(q, g.dimension) < n {
		g.dimension++
	}
	words := (math.Pow(float64(q), float64(g.dimension)) - 1) / float64(q-1)
	for g.zeros = 1; ; g.zeros++ {
		g.length = d*g.zeros + 1
		bad := 0.0
		for zeros := g.zeros + 1; zeros <= g.length; zeros++ {
			bad += g.chance(g.length, zeros)
		}
		if words*bad < 0.99 { // the margin absorbs rounding
			return g
		}
	}
}

// chance returns the probability of exactly so many zeros among random symbols.
func (g greedyCode) chance(symbols, zeros int) float64 {
	if zeros < 0 || zeros > symbols {
		return 0
	}
	logFactorial := func(n int) float64 {
		value, _ := math.Lgamma(float64(n + 1))
		return value
	}
	p := 1 / float64(g.q)
	return math.Exp(logFactorial(symbols) - logFactorial(zeros) - logFactorial(symbols-zeros) +
		float64(zeros)*math.Log(p) + float64(symbols-zeros)*math.Log1p(-p))
}

func (g greedyCode) generator(f *field) [][]int {
	// A message whose highest nonzero digit is 1 stands for all its multiples.
	// Those with that digit at place i are numbered from q^i to 2q^i.
	top := cappedPower(g.q, g.dimension-1)
	zeros := make([]int, 2*top)
	partial := make([]int, top) // this place's symbol for each message of lower digits
	generator := make([][]int, g.length)
	for place := range generator {
		// risk[z] is how much one more zero here adds to the chance of ending bad.
		risk := make([]float64, g.length+1)
		for z := range g.zeros + 1 {
			risk[z] = g.chance(g.length-place-1, g.zeros-z)
		}
		for unit := 1; unit <= top; unit *= g.q {
			// The entry -v gives a zero to the messages whose lower digits sum to v.
			cost := make([]float64, g.q)
			for low, v := range partial[:unit] {
				cost[v] += risk[zeros[unit+low]]
			}
			cheapest := slices.Index(cost, slices.Min(cost))
			entry := f.sub(0, cheapest)
			generator[place] = append(generator[place], entry)
			for low, v := range partial[:unit] {
				if v == cheapest {
					zeros[unit+low]++
				}
			}
			for message := unit; message < min(unit*g.q, top); message++ {
				partial[message] = f.add(partial[message%unit], f.mul(entry, message/unit))
			}
		}
	}
	return generator
}
