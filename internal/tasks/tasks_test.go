package tasks

import (
	"errors"
	"io"
	"testing"
)

func TestFailureEndsTheOthers(t *testing.T) {
	group, ctx := WithContext(t.Context(), 2)
	group.Go(func() error { <-ctx.Done(); return ctx.Err() })
	group.Go(func() error { return io.EOF })
	if err := group.Wait(); !errors.Is(err, io.EOF) {
		t.Errorf("got %v, want the first error", err)
	}
}

func TestPanicReachesTheWaiter(t *testing.T) {
	group, ctx := WithContext(t.Context(), 2)
	group.Go(func() error { <-ctx.Done(); return nil })
	group.Go(func() error { panic("bug") })
	defer func() {
		if cause := recover(); cause != "bug" {
			t.Errorf("recovered %v", cause)
		}
	}()
	t.Errorf("Wait returned %v", group.Wait())
}
