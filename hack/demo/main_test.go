package main

import (
	"context"
	"io"
	"strings"
	"testing"
)

func TestDemoGivesTheExpectedVerdicts(t *testing.T) {
	var out strings.Builder
	if err := run(t.Context(), &out, false, false); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	if !strings.Contains(out.String(), "Modify env:LOG_LEVEL (rule site-config)") {
		t.Errorf("the demo does not say why a change is admitted:\n%s", &out)
	}
}

func TestDemoFailsOnAWrongVerdict(t *testing.T) {
	admitAll := func(context.Context, string, string) (verdict, error) { return verdict{true, "app@sha256:"}, nil }
	if err := (&story{out: io.Discard}).tell(t.Context(), admitAll); err == nil || !strings.Contains(err.Error(), "app:backdoor") {
		t.Errorf("got %v", err)
	}
}
