package cache

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

type counter struct{ finds atomic.Int64 }

func (c *counter) fact(id string, size int64, err error) Fact[string] {
	return Fact[string]{Key: Key{ID: id}, Find: func(context.Context) (string, int64, error) {
		c.finds.Add(1)
		return id, size, err
	}}
}

func TestWorkIsSharedAndOutlivesItsCallers(t *testing.T) {
	c, release := New(1<<20, time.Now), make(chan struct{})
	var finds atomic.Int64
	fact := Fact[int]{Find: func(ctx context.Context) (int, int64, error) {
		finds.Add(1)
		<-release
		return 7, 0, ctx.Err()
	}}
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	for range 10 {
		if _, err := fact.Get(gone, c); !errors.Is(err, ErrPending) {
			t.Fatalf("got %v, want ErrPending", err)
		}
	}
	close(release)
	if value, err := fact.Get(t.Context(), c); value != 7 || err != nil || finds.Load() != 1 {
		t.Fatalf("got %d, %v after %d finds", value, err, finds.Load())
	}
}

func TestLeastRecentlyUsedGoesFirst(t *testing.T) {
	const capacity = 10 * (1000 + overhead + 4)
	c, n := New(capacity, time.Now), &counter{}
	for i := range 100 {
		for _, id := range []string{strconv.Itoa(i), "kept"} {
			if value, err := n.fact(id, 1000, nil).Get(t.Context(), c); value != id || err != nil || c.Bytes() > capacity {
				t.Fatalf("got %q, %v with %d bytes held", value, err, c.Bytes())
			}
		}
	}
	_, _ = n.fact("too large", capacity, nil).Get(t.Context(), c)
	_, _ = n.fact("kept", 1000, nil).Get(t.Context(), c)
	_, _ = n.fact("0", 1000, nil).Get(t.Context(), c)
	if finds := n.finds.Load(); finds != 103 {
		t.Errorf("%d finds, want 103", finds)
	}
}

func TestFailuresAreKeptBriefly(t *testing.T) {
	now := time.Unix(0, 0)
	c, n, failure := New(1<<20, func() time.Time { return now }), &counter{}, errors.New("down")
	for _, step := range []struct {
		wait  time.Duration
		finds int64
	}{{0, 1}, {failureAge - 1, 1}, {1, 2}} {
		now = now.Add(step.wait)
		if _, err := n.fact("a", 0, failure).Get(t.Context(), c); !errors.Is(err, failure) || n.finds.Load() != step.finds {
			t.Fatalf("got %v after %d finds, want %d", err, n.finds.Load(), step.finds)
		}
	}
}

func TestPanicBecomesAnError(t *testing.T) {
	fact := Fact[*int]{Find: func(context.Context) (*int, int64, error) { panic("boom") }}
	if _, err := fact.Get(t.Context(), New(1<<20, time.Now)); err == nil || !strings.Contains(err.Error(), "boom") {
		t.Fatal(err)
	}
}

func TestSlotsAreSeparate(t *testing.T) {
	slots := Slots{PerName: 1}
	slow, _ := slots.Take(t.Context(), "slow")
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := slots.Take(gone, "slow"); err == nil {
		t.Error("took a second slot")
	}
	other, err := slots.Take(t.Context(), "other")
	if err != nil {
		t.Fatal(err)
	}
	slow()
	other()
	if len(slots.pools) != 0 {
		t.Errorf("%d unused names are remembered", len(slots.pools))
	}
}

func TestOnlyBulkyWorkIsStopped(t *testing.T) {
	c, release, cause := New(1<<20, time.Now), make(chan struct{}), errors.New("short of memory")
	start := func(bulky bool) Future[int] {
		return Fact[int]{Key: Key{ID: strconv.FormatBool(bulky)}, Bulky: bulky, Find: func(ctx context.Context) (int, int64, error) {
			<-release
			return 7, 0, ctx.Err()
		}}.Start(t.Context(), c)
	}
	bulky, light := start(true), start(false)
	stopped := c.StopBulky(cause)
	close(release)
	if _, err := bulky.Wait(t.Context()); !stopped || !errors.Is(err, cause) {
		t.Errorf("stopped: %v; the bulky work ended with %v", stopped, err)
	}
	if _, err := light.Wait(t.Context()); err != nil || c.StopBulky(cause) {
		t.Errorf("the other work ended with %v, or finished work was stopped again", err)
	}
}
