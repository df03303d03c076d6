package tools

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mtss-oci/mtss-oci/internal/verify"
)

// A result is what "mtss-oci verify --output json" printed and returned.
type result struct {
	verify.Report
	exit int
}

func parseResult(t *testing.T, stdout, stderr []byte, exit int) result {
	t.Helper()
	r := result{exit: exit}
	if err := json.Unmarshal(stdout, &r.Report); err != nil {
		t.Fatalf("verify ended with %d and no report: %v\n%s", exit, err, stderr)
	}
	return r
}

// subjectHash matches the name that OpenSSL gives a certificate's link.
var subjectHash = regexp.MustCompile(`/[0-9a-f]{8}\.0$`)

// expect requires a verdict, a status, and exactly these changes, each as "Operation block".
func (r result) expect(t *testing.T, allowed bool, status verify.Status, changes ...string) {
	t.Helper()
	var got []string
	for _, change := range r.Changes {
		got = append(got, change.Operation+" "+subjectHash.ReplaceAllString(change.Block, "/HASH.0"))
		if change.Suspected {
			t.Errorf("%s is only suspected", change.Block)
		}
	}
	slices.Sort(got)
	slices.Sort(changes)
	if r.Allowed != allowed || r.Status != status || !slices.Equal(got, changes) {
		t.Errorf("got  allowed=%t %s %q\nwant allowed=%t %s %q\nreason: %s\nnotes: %q", r.Allowed, r.Status, got, allowed, status, changes, r.Reason, r.Notes)
	}
	if want := map[bool]int{true: 0, false: 1}[allowed]; r.exit != want {
		t.Errorf("exit status %d, want %d", r.exit, want)
	}
}

func (r result) expectNotes(t *testing.T, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !slices.ContainsFunc(r.Notes, func(note string) bool { return strings.Contains(note, part) }) {
			t.Errorf("no note mentions %q: %q", part, r.Notes)
		}
	}
}
