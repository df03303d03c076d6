package cff

import "testing"

// distance relies on the code being linear, with word 0 all zeros.
func distance(c Code) int {
	least, word := c.Length, make([]int, c.Length)
	for j := 1; j < c.Size; j++ {
		c.Word(word, j)
		weight := 0
		for _, symbol := range word {
			weight += min(symbol, 1)
		}
		least = min(least, weight)
	}
	return least
}

func TestFamiliesFromCodes(t *testing.T) {
	for name, c := range map[string]struct {
		code                     Code
		columns, rows, tolerance int
	}{
		"Hamming(7,4)":          {must(Hamming(2, 3)), 16, 14, 1},
		"Hamming(15,11)":        {must(Hamming(2, 4)), 2048, 30, 1},
		"ternary Hamming(4,2)":  {must(Hamming(3, 2)), 9, 12, 3},
		"quaternary Hamming":    {must(Hamming(4, 2)), 64, 20, 2},
		"Reed-Solomon":          {must(ReedSolomon(5, 2, 5)), 125, 25, 2},
		"extended Reed-Solomon": {must(ReedSolomon(4, 1, 5)), 16, 20, 4},
		"repetition":            {must(ReedSolomon(3, 0, 2)), 3, 6, 3},
	} {
		f := must(FromCode(c.code))
		if s := f.Spec(); s.Columns != c.columns || f.Rows() != c.rows || s.Tolerance != c.tolerance {
			t.Errorf("%s: %#v with %d rows", name, s, f.Rows())
		}
		if distance(c.code) != c.code.Distance || !coverFree(f, c.tolerance) {
			t.Errorf("%s: distance %d, or not cover-free", name, distance(c.code))
		}
	}
}

func TestPoratRothschild(t *testing.T) {
	for _, c := range []struct{ n, d int }{{2, 1}, {60, 2}, {40, 3}, {5000, 1}, {10_000, 2}, {10_000, 4}, {1000, 8}} {
		code := must(PoratRothschild(c.n, c.d))
		f := must(FromCode(code))
		if distance(code) < code.Distance || f.Spec().Tolerance < c.d || f.Spec().Columns != c.n {
			t.Errorf("%+v: distance %d of %d, %#v", c, distance(code), code.Distance, f.Spec())
		}
		if c.n <= 60 && !coverFree(f, c.d) {
			t.Errorf("%+v is not cover-free", c)
		}
		if chosen := must(must(Choose(c.n, c.d)).Rows()); f.Rows() < chosen {
			t.Errorf("%+v: %d rows beat the chosen %d", c, f.Rows(), chosen)
		}
	}
}

func TestBadCodesAreRefused(t *testing.T) {
	second := func(_ Code, err error) error { return err }
	for i, err := range []error{
		second(Hamming(6, 2)), second(Hamming(2, 1)), second(Hamming(64, 3)), second(ReedSolomon(5, 2, 7)),
		second(ReedSolomon(5, 2, 2)), second(PoratRothschild(1<<30, 4)), second(PoratRothschild(100, 0)),
	} {
		if err == nil {
			t.Errorf("case %d was built", i)
		}
	}
	if _, err := FromCode(Code{}); err == nil {
		t.Error("the zero Code was accepted")
	}
}
