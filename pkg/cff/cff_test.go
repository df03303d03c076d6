package cff

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func failedBy(f *Family, columns ...int) []bool {
	failed := make([]bool, f.Rows())
	for _, j := range columns {
		for _, row := range f.AppendColumn(nil, j) {
			failed[row] = true
		}
	}
	return failed
}

// coveredByDefinition does not use any construction's own decoder.
func coveredByDefinition(f *Family, failed []bool) []int {
	var covered []int
	for j := range f.spec.Columns {
		if !slices.ContainsFunc(f.AppendColumn(nil, j), func(row int) bool { return !failed[row] }) {
			covered = append(covered, j)
		}
	}
	return covered
}

// coverFree tries every set of d columns.
func coverFree(f *Family, d int) bool {
	columns := make([][]int, f.spec.Columns)
	for j := range columns {
		columns[j] = f.AppendColumn(nil, j)
	}
	held := make([]int, f.Rows())
	var extend func(set []int, from int) bool
	extend = func(set []int, from int) bool {
		if len(set) == min(d, len(columns)-1) {
			for j, column := range columns {
				if !slices.Contains(set, j) && !slices.ContainsFunc(column, func(row int) bool { return held[row] == 0 }) {
					return false
				}
			}
			return true
		}
		for j := from; j < len(columns); j++ {
			for _, row := range columns[j] {
				held[row]++
			}
			if !extend(append(set, j), j+1) {
				return false
			}
			for _, row := range columns[j] {
				held[row]--
			}
		}
		return true
	}
	return extend(nil, 0)
}

func smallSpecs() []Spec {
	specs := []Spec{
		{Identity, 9, 5, 0, 0}, {Sperner, 2, 1, 0, 0}, {Sperner, 70, 1, 0, 0}, {Sperner, 100, 1, 0, 0},
		{Polynomial, 4, 2, 2, 1}, {Polynomial, 9, 3, 3, 1}, {Polynomial, 16, 4, 4, 1}, {Polynomial, 25, 5, 5, 1},
		{Polynomial, 64, 2, 4, 2}, {Polynomial, 125, 2, 5, 2}, {Polynomial, 60, 3, 7, 2},
		{Polynomial, 200, 2, 8, 4}, {Polynomial, 150, 2, 9, 3}, {Polynomial, 30, 4, 8, 2},
		must(SquareRoot(49, 3)),
	}
	for _, v := range []int{3, 7, 9, 13, 15, 19, 21, 25, 27} {
		specs = append(specs, Spec{Steiner, v * (v - 1) / 6, 2, 0, 0})
	}
	return specs
}

func TestCoverFreeExhaustively(t *testing.T) {
	specs := smallSpecs()
	for n := 1; n <= 40; n++ {
		for d := 1; d <= 3; d++ {
			specs = append(specs, must(Choose(n, d)))
		}
	}
	for _, s := range specs {
		if !coverFree(must(New(s)), s.Tolerance) {
			t.Errorf("%#v is not cover-free", s)
		}
	}
	if coverFree(must(New(Spec{Polynomial, 64, 2, 4, 2})), 3) {
		t.Error("the check passes a tolerance that the family does not have")
	}
}

func TestCoveredMatchesDefinition(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, s := range append(smallSpecs(), Spec{None, 5, 0, 0, 0}, Spec{Polynomial, 0, 2, 3, 1}) {
		f := must(New(s))
		for density := range 21 {
			failed := make([]bool, f.Rows())
			for i := range failed {
				failed[i] = random.IntN(20) < density
			}
			if got, want := slices.Collect(f.Covered(failed)), coveredByDefinition(f, failed); !slices.Equal(got, want) {
				t.Fatalf("%#v: got %v, want %v", s, got, want)
			}
		}
	}
}

var targets = []struct{ d, n, rows int }{
	{1, 1e6, 23}, {2, 1e4, 64}, {2, 1 << 30, 219}, {3, 1e5, 154}, {4, 1e6, 272}, {4, 1 << 30, 587},
	{8, 1000, 254}, {8, 1e5, 597}, {16, 128, 128}, {16, 1e4, 1025}, {16, 1e6, 2332},
	{2, 12, 9}, {2, 35, 15}, {0, 100, 0}, {1024, 5000, 5000}, {3, 0, 0}, {1, MaxColumns, 34},
}

func TestChooseReachesTargets(t *testing.T) {
	for _, c := range targets {
		if s := must(Choose(c.n, c.d)); must(s.Rows()) != c.rows {
			t.Errorf("d=%d n=%d: %v has %d rows, want %d", c.d, c.n, s, must(s.Rows()), c.rows)
		}
	}
}

func TestChooseBeatsEveryPolynomial(t *testing.T) {
	for _, n := range []int{50, 999, 28561, 1 << 22} {
		for _, d := range []int{1, 2, 3, 5, 9} {
			chosen := must(must(Choose(n, d)).Rows())
			for q := range 130 {
				for k := range 14 {
					if rows, err := (Spec{Polynomial, n, d, q, k}).Rows(); err == nil && rows < chosen {
						t.Errorf("n=%d d=%d: q=%d k=%d has %d rows, the choice %d", n, d, q, k, rows, chosen)
					}
				}
			}
		}
	}
}

func TestLargeFamiliesBySampling(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	specs := []Spec{must(Choose(MaxColumns, 3)), must(Choose(2e6, 300)), {Steiner, 20000, 2, 0, 0}, must(SquareRoot(1e8, 5))}
	for _, c := range targets {
		if c.d > 0 && c.n > 0 {
			specs = append(specs, must(Choose(c.n, c.d)))
		}
	}
	for _, s := range specs {
		f := must(New(s))
		for trial := range 10 {
			// Close columns share the most digits, so try those too.
			span := []int{s.Columns, min(s.Columns, 3*s.Tolerance)}[trial%2]
			start := random.IntN(s.Columns - span + 1)
			var changed []int
			for range s.Tolerance {
				changed = append(changed, start+random.IntN(span))
			}
			slices.Sort(changed)
			if got := slices.Collect(f.Covered(failedBy(f, changed...))); !slices.Equal(got, slices.Compact(changed)) {
				t.Fatalf("%#v: got %v, want %v", s, got, changed)
			}
		}
	}
}

func TestNeighboursDoNotCoverTheRest(t *testing.T) {
	f := must(New(must(Choose(10_000, 4))))
	worst := 0
	for start := range 10_000 - 12 {
		var run []int
		for j := range 13 {
			run = append(run, start+j)
		}
		worst = max(worst, len(slices.Collect(f.Covered(failedBy(f, run...)))))
	}
	if t.Logf("13 neighbours leave at most %d suspects", worst); worst > 52 {
		t.Fail()
	}
}

func TestTilingMatchesColumns(t *testing.T) {
	for _, s := range append(smallSpecs(), must(Choose(28561, 4)), must(Choose(20011, 2)), must(Choose(3000, 1)), must(Choose(2500, 900))) {
		f := must(New(s))
		tiling := f.Tiling()
		columns := make([][]int, s.Columns)
		for tile := 0; tile*tiling.Width() < s.Columns; tile++ {
			for row, offsets := range tiling.Rows(tile) {
				if !slices.IsSorted(offsets) {
					t.Fatalf("%#v: unsorted offsets", s)
				}
				for _, offset := range offsets {
					j := tile*tiling.Width() + int(offset)
					columns[j] = append(columns[j], row)
				}
			}
		}
		for j, rows := range columns {
			if slices.Sort(rows); !slices.Equal(rows, f.AppendColumn(nil, j)) {
				t.Fatalf("%#v: column %d differs", s, j)
			}
		}
	}
}

func TestFieldsObeyTheAxioms(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for q := 2; q <= 2200; q = nextPrimePower(q + 1) {
		f := newField(q)
		for range 200 {
			a, b, c := random.IntN(q), random.IntN(q), 1+random.IntN(q-1)
			if f.add(a, b) != f.addScaled(a, b, 1) || f.sub(f.add(a, b), b) != a || f.mul(f.div(a, c), c) != a ||
				f.mul(c, f.add(a, b)) != f.add(f.mul(c, a), f.mul(c, b)) || q == f.p && f.mul(a, b) != a*b%q {
				t.Fatalf("GF(%d) fails on %d, %d, %d", q, a, b, c)
			}
		}
	}
}

// Signatures depend on these: x^e is -c.
func TestModuliAreFixed(t *testing.T) {
	for q, c := range map[int]int{4: 3, 8: 3, 9: 5, 16: 3, 25: 7, 27: 7, 32: 5, 49: 10, 64: 3, 81: 5, 256: 29} {
		if f := newField(q); f.sub(0, f.mul(q/f.p, f.p)) != c {
			t.Errorf("GF(%d): c is %d, want %d", q, f.sub(0, f.mul(q/f.p, f.p)), c)
		}
	}
}

func TestBadSpecsAreRefused(t *testing.T) {
	for _, s := range []Spec{
		{Identity, -1, 1, 0, 0}, {Identity, 1, -1, 0, 0}, {Identity, 1, 1, 2, 0}, {None, 5, 1, 0, 0}, {Sperner, 5, 2, 0, 0},
		{Steiner, 5, 3, 0, 0}, {Coded, 5, 1, 0, 0}, {9, 5, 1, 0, 0}, {Polynomial, 9, 2, 6, 1}, {Polynomial, 10, 2, 3, 1},
		{Polynomial, 9, 4, 3, 1}, {Polynomial, 9, 0, 3, 1}, {Polynomial, 3, 1, 3, 0}, {Polynomial, 9, 1, 3, 3},
		{Polynomial, 9, 1 << 16, 1 << 16, 1},
	} {
		if _, err := New(s); err == nil {
			t.Errorf("%#v was built", s)
		}
	}
}

func TestFigure1(t *testing.T) {
	figure := [][]int{
		{0, 1, 2}, {3, 4, 5}, {6, 7, 8}, {0, 3, 6}, {1, 4, 7}, {2, 5, 8},
		{0, 4, 8}, {1, 5, 6}, {2, 3, 7}, {0, 5, 7}, {1, 3, 8}, {2, 4, 6},
	}
	f := &Family{spec: Spec{Coded, 12, 2, 0, 0}, rows: 9, column: func(dst []int, j int) []int { return append(dst, figure[j]...) }}
	if !coverFree(f, 2) || coverFree(f, 3) {
		t.Error("the figure's tolerance is not 2")
	}
	result := []bool{false, false, true, false, true, false, true, true, true}
	if got := slices.Collect(f.Covered(result)); !slices.Equal(got, []int{2, 11}) || !slices.Equal(failedBy(f, 2, 11), result) {
		t.Errorf("located %v, want the third and twelfth blocks", got)
	}
	if s := must(Choose(12, 2)); s.Construction != Steiner || must(s.Rows()) != 9 {
		t.Errorf("chose %v for the figure's size", s)
	}
}
