//go:build linux

package main

import (
	"fmt"
	"strconv"
	"strings"
)

// library runs the benchmarks of pkg/mtss, which measure their own baselines.
func (b *bench) library() ([]row, error) {
	var rows []row
	for _, work := range []struct {
		benchmark, name string
		most            float64
	}{
		{"Sign", "library: sign, d=4, n=28,561", 2},
		{"Locate", "library: locate, d=4, n=28,561", 2},
		{"Search3Bytes", "library: search for a 3-byte block", 2},
		{"Example1", "library: the paper's Example 1", 10},
	} {
		out, err := b.output("go", "test", "./pkg/mtss", "-run", "^$", "-bench", "^Benchmark"+work.benchmark+"$")
		if err != nil {
			return nil, err
		}
		metrics := map[string]float64{}
		words := strings.Fields(out)
		for n := 1; n < len(words); n++ {
			if value, err := strconv.ParseFloat(words[n-1], 64); err == nil {
				metrics[words[n]] = value
			}
		}
		if metrics["ns/op"] == 0 || metrics["baseline-ns/op"] == 0 {
			return nil, fmt.Errorf("no figures in:\n%s", out)
		}
		rows = append(rows, row{
			work: work.name, value: metrics["ns/op"] / 1e9, unit: seconds,
			baseline: "SHA-256", against: metrics["baseline-ns/op"] / 1e9, target: atMost(work.most),
		})
	}
	return rows, nil
}
