package report

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mtss-oci/mtss-oci/internal/text"
	"github.com/mtss-oci/mtss-oci/internal/verify"
)

// mostRows keeps a report within the size of a pull request comment.
const mostRows = 100

// Markdown suits a pull request or a job summary.
func (v View) Markdown(r *verify.Report) string {
	var out strings.Builder
	verdict := "Allowed"
	if !r.Allowed {
		verdict = "Denied"
	}
	fmt.Fprintf(&out, "### %s: %s\n\n", verdict, code(v.Target))
	for _, fact := range v.facts(r) {
		fmt.Fprintf(&out, "- %s: %s\n", fact.name, code(fact.value))
	}
	if r.Reason != "" {
		fmt.Fprintf(&out, "- reason: %s\n", code(r.Reason))
	}
	for _, note := range r.Notes[:min(len(r.Notes), mostRows)] {
		fmt.Fprintf(&out, "- note: %s\n", code(note))
	}
	if len(r.Intact) > 0 {
		fmt.Fprintf(&out, "- still proven intact: %s\n", code(strings.Join(r.Intact, ", ")))
	}
	v.writeTable(&out, r.Changes)
	if intro, rule := v.remedy(r); rule != "" {
		fence := strings.Repeat("`", max(3, longestRun(rule)+1))
		fmt.Fprintf(&out, "\n%s\n\n%s\n%s\n%[2]s\n", intro, fence, rule)
	}
	return out.String()
}

func (v View) writeTable(out *strings.Builder, changes []verify.Change) {
	if len(changes) == 0 {
		return
	}
	// Denied changes come first, so that cutting the table never hides them all.
	denied := slices.DeleteFunc(slices.Clone(changes), func(c verify.Change) bool { return c.Allowed })
	changes = append(denied, slices.DeleteFunc(slices.Clone(changes), func(c verify.Change) bool { return !c.Allowed })...)
	out.WriteString("\n| Block | Change | Ruling |\n|---|---|---|\n")
	for _, change := range changes[:min(len(changes), mostRows)] {
		block, what, ruling := code(change.Block), change.Verb(), code(v.ruling(change))
		if change.Platform != "" {
			block += " on " + code(change.Platform)
		}
		if change.Detail != "" {
			what += ": " + code(change.Detail)
		}
		if !change.Allowed {
			ruling = "**denied**: " + code(change.Reason)
		}
		fmt.Fprintf(out, "| %s | %s | %s |\n", block, what, ruling)
	}
	if len(changes) > mostRows {
		fmt.Fprintf(out, "\nAnd %d more; `--output json` lists them all.\n", len(changes)-mostRows)
	}
}

// code makes a code span, in which nothing links, mentions or renders. A bar
// would end a table's cell even there, so it is spelt out.
func code(s string) string {
	s = strings.ReplaceAll(text.Clip(s, 300), "|", `\x7c`)
	if run := longestRun(s); run > 0 {
		fence := strings.Repeat("`", run+1)
		return fence + " " + s + " " + fence
	}
	return "`" + s + "`"
}

func longestRun(s string) (longest int) {
	for _, run := range strings.FieldsFunc(s, func(r rune) bool { return r != '`' }) {
		longest = max(longest, len(run))
	}
	return longest
}
