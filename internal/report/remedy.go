package report

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/mtss-oci/mtss-oci/internal/suggest"
	"github.com/mtss-oci/mtss-oci/internal/verify"
)

// remedy returns the rule that would allow the denied changes, as flags or as
// YAML, and the sentence that introduces it. It offers none where no rule could help.
func (v View) remedy(r *verify.Report) (intro, rule string) {
	var blocks, operations, permits []string
	parents := map[string]bool{}
	for _, change := range r.Changes {
		parents[path.Dir(change.Block)] = true
	}
	for _, change := range r.Changes {
		// A rule for a file covers its plain new parents.
		if change.Allowed || change.PlainParent && parents[change.Block] {
			continue
		}
		blocks, operations, permits = append(blocks, suggest.Literal(change.Block)), append(operations, change.Operation), append(permits, change.Needs...)
	}
	switch {
	case r.Status != verify.Modified || len(blocks) == 0 || outOfScope(r):
		return "", ""
	case len(blocks) > mostBlocks:
		return "If the changes are intended, this writes a policy for them:", "mtss-oci policy suggest --key KEY TARGET"
	case v.Flags:
		rule = "--allow " + strings.Join(quoted(distinct(blocks), `'\''`), " --allow ")
		if len(permits) > 0 {
			rule += " --permit " + strings.ToLower(strings.Join(distinct(permits), ","))
		}
		return "If that is intended, these flags would allow it:", rule
	}
	rule = fmt.Sprintf("- blocks: [%s]\n  operations: [%s]", strings.Join(quoted(distinct(blocks), "''"), ", "), strings.Join(distinct(operations), ", "))
	if len(permits) > 0 {
		rule += fmt.Sprintf("\n  permit: [%s]", strings.Join(distinct(permits), ", "))
	}
	return "If that is intended, this rule under spec.allow would allow it:", rule
}

const mostBlocks = 10

func outOfScope(r *verify.Report) bool {
	return slices.ContainsFunc(r.Changes, func(change verify.Change) bool { return strings.Contains(change.Reason, "signer's scope") })
}

func distinct(values []string) []string { return slices.Compact(slices.Sorted(slices.Values(values))) }

// quoted puts values in single quotes, which shells and YAML both take literally.
func quoted(values []string, escapedQuote string) (out []string) {
	for _, value := range values {
		out = append(out, "'"+strings.ReplaceAll(value, "'", escapedQuote)+"'")
	}
	return out
}
