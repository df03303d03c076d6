// Package cff builds cover-free families: binary matrices in which no column
// is covered by the union of d others. Columns stand for blocks and rows for
// tests, so up to d changed blocks follow from which tests fail.
//
// A column is computed from its index; no matrix is stored.
package cff

import (
	"fmt"
	"iter"
	"math"
)

// MaxColumns is the most columns that a family can have.
const MaxColumns = math.MaxInt32

// A Construction is a way to build a family. Its values appear in signatures.
type Construction uint8

// The constructions.
const (
	None       Construction = 0 // no rows; tolerance 0
	Identity   Construction = 1 // a row for each column; any tolerance
	Sperner    Construction = 2 // the half-size subsets of the rows; tolerance 1
	Steiner    Construction = 3 // the triples of a Steiner system; tolerance 2
	Polynomial Construction = 4 // polynomials over a finite field; any tolerance
	Coded      Construction = 5 // made by FromCode; New cannot rebuild it
)

// String returns the construction's name in lower case.
func (c Construction) String() string {
	if c > Coded {
		return fmt.Sprintf("construction %d", uint8(c))
	}
	return [...]string{"none", "identity", "sperner", "steiner", "polynomial", "code"}[c]
}

// A Spec determines a family.
type Spec struct {
	Construction Construction
	Columns      int // n
	Tolerance    int // d
	Field        int // q, a prime power; for Polynomial only
	Degree       int // k; for Polynomial only
}

// String names the construction and its parameters.
func (s Spec) String() string {
	if s.Construction == Polynomial {
		return fmt.Sprintf("polynomial (q=%d, k=%d)", s.Field, s.Degree)
	}
	return s.Construction.String()
}

// Rows checks the Spec and returns its number of rows without building it.
func (s Spec) Rows() (int, error) {
	if err := checkSize(s.Columns, s.Tolerance); err != nil {
		return 0, err
	}
	if s.Construction == Polynomial {
		return polynomialRows(s)
	}
	switch {
	case s.Field != 0 || s.Degree != 0:
		return 0, fmt.Errorf("cff: %v takes no field or degree", s)
	case s.Construction == None && s.Tolerance == 0:
		return 0, nil
	case s.Construction == Identity:
		return s.Columns, nil
	case s.Construction == Sperner && s.Tolerance == 1:
		return spernerRows(s.Columns), nil
	case s.Construction == Steiner && s.Tolerance == 2:
		return steinerRows(s.Columns), nil
	}
	return 0, fmt.Errorf("cff: cannot build %v with tolerance %d", s, s.Tolerance)
}

func checkSize(n, d int) error {
	if n < 0 || n > MaxColumns {
		return fmt.Errorf("cff: %d columns is outside 0 to %d", n, MaxColumns)
	}
	if d < 0 || d > MaxColumns {
		return fmt.Errorf("cff: tolerance %d is outside 0 to %d", d, MaxColumns)
	}
	return nil
}

// A Family is a d-cover-free family. It is safe for concurrent use.
type Family struct {
	spec       Spec
	rows       int
	column     func(dst []int, j int) []int
	polynomial *polynomial // if set, it has faster ways to decode and to tile
}

// New builds the family that s describes.
func New(s Spec) (*Family, error) {
	rows, err := s.Rows()
	if err != nil {
		return nil, err
	}
	f := &Family{spec: s, rows: rows}
	switch s.Construction {
	case Identity:
		f.column = func(dst []int, j int) []int { return append(dst, j) }
	case Sperner:
		f.column = spernerColumns(rows)
	case Steiner:
		f.column = steinerColumns(rows)
	case Polynomial:
		f.polynomial = newPolynomial(s)
		f.column = f.polynomial.column
	default:
		f.column = func(dst []int, _ int) []int { return dst }
	}
	return f, nil
}

// Spec returns the family's parameters.
func (f *Family) Spec() Spec { return f.spec }

// Rows returns the number of rows, t.
func (f *Family) Rows() int { return f.rows }

// AppendColumn appends the rows that hold column j to dst, in ascending order.
// It panics if there is no such column.
func (f *Family) AppendColumn(dst []int, j int) []int {
	if j < 0 || j >= f.spec.Columns {
		panic(fmt.Sprintf("cff: column %d of %d", j, f.spec.Columns))
	}
	return f.column(dst, j)
}

// Covered yields, in ascending order, the columns that lie only in failed
// rows. failed has an entry for each row. If the failed rows are those of at
// most d columns, it yields exactly these; otherwise it may yield more.
func (f *Family) Covered(failed []bool) iter.Seq[int] {
	if f.polynomial != nil {
		return f.polynomial.covered(failed)
	}
	if f.spec.Construction == Sperner {
		return spernerCovered(f.spec.Columns, failed[:f.rows])
	}
	return func(yield func(int) bool) {
		var rows []int
	columns:
		for j := range f.spec.Columns {
			rows = f.column(rows[:0], j)
			for _, row := range rows {
				if !failed[row] {
					continue columns
				}
			}
			if !yield(j) {
				return
			}
		}
	}
}
