package cff_test

import (
	"fmt"
	"log"
	"slices"

	"github.com/mtss-oci/mtss-oci/pkg/cff"
)

func Example() {
	spec, err := cff.Choose(1<<30, 4)
	if err != nil {
		log.Fatal(err)
	}
	family, err := cff.New(spec)
	if err != nil {
		log.Fatal(err)
	}
	failed := make([]bool, family.Rows())
	for _, changed := range []int{7, 123_456_789} {
		for _, row := range family.AppendColumn(nil, changed) {
			failed[row] = true
		}
	}
	fmt.Println(spec, family.Rows(), slices.Collect(family.Covered(failed)))
	// Output: polynomial (q=25, k=6) 587 [7 123456789]
}
