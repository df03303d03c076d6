package cff

import (
	"fmt"
	"iter"
	"math"
)

const maxDegree = 30

// polynomial gives each column a polynomial of degree at most k, and has a row
// for each value at each of dk+1 points. Two polynomials agree on at most k
// points, so d of them cannot cover another.
//
// The values at the points 0 to k are the digits of the column's index, and
// the values at the other points, the checks, follow by interpolation. This
// order needs no row for a value that no digit takes. It also keeps a run of
// changed neighbours from covering distant columns, whose high digits differ.
type polynomial struct {
	*field
	columns  int
	radices  []int
	firstRow []int   // of each digit's point, and last of the first check
	checks   [][]int // the weight of each digit in each check
}

// radices returns the count radices with the least sum whose product reaches
// n. They differ by at most one, and the larger come first.
func radices(n, count int) []int {
	r := make([]int, count)
	start := max(1, int(math.Pow(float64(n), 1/float64(count)))-1)
	for i := range r {
		r[i] = start
	}
	for i := 0; ; i++ {
		product := int64(1)
		for _, radix := range r {
			product = min(product*int64(radix), MaxColumns)
		}
		if product >= int64(n) {
			return r
		}
		r[i%count]++
	}
}

func polynomialRows(s Spec) (int, error) {
	q, k, d := s.Field, s.Degree, s.Tolerance
	if err := checkField(q); err != nil {
		return 0, err
	}
	switch {
	case k < 1 || k > maxDegree || k >= q:
		return 0, fmt.Errorf("cff: degree %d is outside 1 to %d", k, min(maxDegree, q-1))
	case d < 1 || d > q/k:
		return 0, fmt.Errorf("cff: %v has a tolerance of 1 to %d, not %d", s, q/k, d)
	}
	rows := int64(d*k-k) * int64(q)
	for _, radix := range radices(s.Columns, k+1) {
		if radix > q {
			return 0, fmt.Errorf("cff: %v has fewer than %d columns", s, s.Columns)
		}
		rows += int64(radix)
	}
	if rows > MaxColumns {
		return 0, fmt.Errorf("cff: %v has more than %d rows", s, MaxColumns)
	}
	return int(rows), nil
}

func newPolynomial(s Spec) *polynomial {
	k := s.Degree
	p := &polynomial{field: newField(s.Field), columns: s.Columns, radices: radices(s.Columns, k+1), firstRow: []int{0}}
	for i, radix := range p.radices {
		p.firstRow = append(p.firstRow, p.firstRow[i]+radix)
	}
	for point := k + 1; point <= s.Tolerance*k; point++ {
		p.checks = append(p.checks, p.lagrange(point, k))
	}
	return p
}

// lagrange returns the weights that give a polynomial's value at point from
// its values at 0 to k. The point q is infinity, where the value is the
// coefficient of degree k.
func (f *field) lagrange(point, k int) []int {
	weights := make([]int, k+1)
	for i := range weights {
		weight := 1
		for other := range weights {
			if other == i {
				continue
			}
			if point < f.q {
				weight = f.mul(weight, f.sub(point, other))
			}
			weight = f.div(weight, f.sub(i, other))
		}
		weights[i] = weight
	}
	return weights
}

func (f *field) dot(a, b []int) int {
	sum := 0
	for i, x := range a {
		sum = f.add(sum, f.mul(x, b[i]))
	}
	return sum
}

func (p *polynomial) appendDigits(dst []int, j int) []int {
	for _, radix := range p.radices {
		dst = append(dst, j%radix)
		j /= radix
	}
	return dst
}

func (p *polynomial) checkRow(check, value int) int {
	return p.firstRow[len(p.radices)] + check*p.q + value
}

func (p *polynomial) column(dst []int, j int) []int {
	var buf [maxDegree + 1]int
	digits := p.appendDigits(buf[:0], j)
	for i, digit := range digits {
		dst = append(dst, p.firstRow[i]+digit)
	}
	for check, weights := range p.checks {
		dst = append(dst, p.checkRow(check, p.dot(weights, digits)))
	}
	return dst
}

// covered tries only the digits whose rows failed, so d changes cost d^(k+1)
// steps at most, however many columns there are.
func (p *polynomial) covered(failed []bool) iter.Seq[int] {
	return func(yield func(int) bool) {
		// A check whose rows all failed clears no column.
		var useful []int
		for check := range p.checks {
			for value := range p.q {
				if !failed[p.checkRow(check, value)] {
					useful = append(useful, check)
					break
				}
			}
		}
		digits := make([]int, len(p.radices))
		var descend func(place int, prefix int64) bool
		descend = func(place int, prefix int64) bool {
			if place < 0 {
				if prefix >= int64(p.columns) {
					return false
				}
				for _, check := range useful {
					if !failed[p.checkRow(check, p.dot(p.checks[check], digits))] {
						return true
					}
				}
				return yield(int(prefix))
			}
			for digit := range p.radices[place] {
				digits[place] = digit
				if failed[p.firstRow[place]+digit] && !descend(place-1, prefix*int64(p.radices[place])+int64(digit)) {
					return false
				}
			}
			return true
		}
		descend(len(digits)-1, 0)
	}
}
