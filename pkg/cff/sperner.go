package cff

import (
	"iter"
	"slices"
)

// spernerRows returns the least t ≥ 2 with at least n subsets of size ⌊t/2⌋.
func spernerRows(n int) int {
	t := 2
	for binomial(t, t/2) < int64(n) {
		t++
	}
	return t
}

func binomial(n, k int) int64 {
	b := int64(1)
	for i := range k {
		b = b * int64(n-i) / int64(i+1)
	}
	return b
}

// spernerColumns numbers the subsets of size ⌊t/2⌋ in colexicographic order.
func spernerColumns(t int) func([]int, int) []int {
	binomials := make([][]int64, t/2+1)
	for size := range binomials {
		for row := range t {
			binomials[size] = append(binomials[size], binomial(row, size))
		}
	}
	return func(dst []int, j int) []int {
		start, rank := len(dst), int64(j)
		for row, size := t-1, t/2; size > 0; row-- {
			if b := binomials[size][row]; b <= rank {
				dst = append(dst, row)
				rank -= b
				size--
			}
		}
		slices.Reverse(dst[start:])
		return dst
	}
}

// spernerCovered visits only the subsets of the failed rows.
func spernerCovered(n int, failed []bool) iter.Seq[int] {
	return func(yield func(int) bool) {
		var rows []int
		for row, f := range failed {
			if f {
				rows = append(rows, row)
			}
		}
		var descend func(rows []int, size int, rank int64) bool
		descend = func(rows []int, size int, rank int64) bool {
			if size == 0 {
				return rank < int64(n) && yield(int(rank))
			}
			for top := size - 1; top < len(rows); top++ {
				if !descend(rows[:top], size-1, rank+binomial(rows[top], size)) {
					return false
				}
			}
			return true
		}
		descend(rows, len(failed)/2, 0)
	}
}
