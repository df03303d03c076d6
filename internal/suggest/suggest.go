// Package suggest writes the narrowest policy that admits some images.
package suggest

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/mtss-oci/mtss-oci/internal/verify"
	"github.com/mtss-oci/mtss-oci/pkg/layers"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

const (
	// maxBlocks is the most patterns that one rule holds.
	maxBlocks = 1024
	// kubectl apply keeps a copy of the policy in an annotation of at most 256 KiB.
	maxPatternBytes = 200 << 10
)

// ErrCannotList is wrapped by the error for changes that no policy can name one by one.
var ErrCannotList = errors.New("the changes cannot be listed in a policy; see them with verify, and write rules with wildcards")

// A Judge verifies every image under a spec, always in the same order.
type Judge func(policy.Spec) ([]*verify.Report, error)

// A Refusal is an image that no rule can admit.
type Refusal struct {
	// Image is its place among the reports.
	Image  int
	Report *verify.Report
}

// Error says why the image is denied.
func (r *Refusal) Error() string { return r.Report.Summary() }

// Spec adds to base the rules that the images need and no more, and proves
// with judge that the result admits them all.
func Spec(base policy.Spec, judge Judge) (policy.Spec, error) {
	spec := base
	var wanted []verify.Change
	// New parents are left out at first, since a rule covers the plain ones.
	for round := 0; ; round++ {
		reports, err := judge(spec)
		if err != nil {
			return spec, err
		}
		if !slices.ContainsFunc(reports, func(r *verify.Report) bool { return !r.Allowed }) {
			return spec, nil
		}
		most := 0
		for i, report := range reports {
			if !report.Allowed && (round == 2 || report.Status != verify.Modified) {
				return spec, &Refusal{i, report}
			}
			changes := report.Changes
			if round == 0 {
				changes = withoutParents(changes)
			}
			wanted = append(wanted, slices.DeleteFunc(slices.Clone(changes), func(c verify.Change) bool { return c.Allowed })...)
			most = max(most, largestPlatform(report.Changes))
		}
		if spec.Allow, err = rulesFor(wanted); err != nil {
			return spec, err
		}
		spec.MaxChanges = &most
	}
}

// withoutParents drops the additions that have another addition below them.
func withoutParents(changes []verify.Change) []verify.Change {
	isNewFile := func(c verify.Change) bool {
		return c.Operation == string(layers.Add) && strings.HasPrefix(c.Block, "file:/")
	}
	parents := map[string]bool{}
	for _, c := range changes {
		if isNewFile(c) {
			parents[c.Block[:strings.LastIndexByte(c.Block, '/')]] = true
		}
	}
	return slices.DeleteFunc(slices.Clone(changes), func(c verify.Change) bool { return isNewFile(c) && parents[c.Block] })
}

// largestPlatform counts changes as the decision does, one platform at a time.
func largestPlatform(changes []verify.Change) int {
	counts, most := map[string]int{}, 0
	for _, c := range changes {
		counts[c.Platform]++
		most = max(most, counts[c.Platform])
	}
	return most
}

// rulesFor makes a rule for each operation and set of permits, so that no block
// gains what only another needs.
func rulesFor(changes []verify.Change) ([]policy.Rule, error) {
	groups := map[string]*policy.Rule{}
	for _, c := range changes {
		pattern := Literal(c.Block)
		if err := policy.CheckPattern(pattern); err != nil {
			return nil, fmt.Errorf("%w (%w)", ErrCannotList, err)
		}
		name := strings.ToLower(strings.Join(append([]string{c.Operation}, c.Needs...), "-"))
		if groups[name] == nil {
			groups[name] = &policy.Rule{Name: name, Operations: []layers.Operation{layers.Operation(c.Operation)}}
			for _, permit := range c.Needs {
				groups[name].Permit = append(groups[name].Permit, policy.Permit(permit))
			}
		}
		groups[name].Blocks = append(groups[name].Blocks, pattern)
	}
	var rules []policy.Rule
	for _, group := range slices.SortedFunc(maps.Values(groups), func(a, b *policy.Rule) int { return cmp.Compare(a.Name, b.Name) }) {
		slices.Sort(group.Blocks)
		for part, blocks := range slices.Collect(slices.Chunk(slices.Compact(group.Blocks), maxBlocks)) {
			rule := *group
			if rule.Blocks = blocks; part > 0 {
				rule.Name += "-" + strconv.Itoa(part+1)
			}
			rules = append(rules, rule)
		}
	}
	size := 0
	for _, rule := range rules {
		size += len(strings.Join(rule.Blocks, `","`))
	}
	if size > maxPatternBytes {
		return nil, fmt.Errorf("%w (there are too many for kubectl apply)", ErrCannotList)
	}
	return rules, nil
}

// Literal is the pattern that matches one block and no other. It is printable.
func Literal(block string) string {
	kind, name, _ := strings.Cut(block, ":")
	var out strings.Builder
	out.WriteString(kind + ":")
	for i := 0; i < len(name); {
		r, size := utf8.DecodeRuneInString(name[i:])
		switch {
		case strings.ContainsRune(`*?[]{}\`, r):
			out.WriteString(`\` + name[i:i+size])
		case r == utf8.RuneError, !strconv.IsPrint(r), r == ' ' && (i == 0 || i == len(name)-1):
			for _, b := range []byte(name[i : i+size]) {
				fmt.Fprintf(&out, `\x%02x`, b)
			}
		default:
			out.WriteString(name[i : i+size])
		}
		i += size
	}
	return out.String()
}
