// Package cache remembers facts within a budget of bytes, and lets concurrent
// callers share the work of finding one.
package cache

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	// failureAge is long enough to absorb a burst of retries, and no longer.
	failureAge = 2 * time.Second
	// workTimeout bounds work that nobody may be waiting for any more.
	workTimeout = 30 * time.Minute
	// overhead is about what an entry costs besides its key and value.
	overhead = 384
)

// ErrPending is wrapped by the error of a caller that stopped waiting. The work goes on.
var ErrPending = errors.New("the check is not finished and goes on in the background; try again shortly")

// A Key names a fact. All facts of one Kind have the same type.
type Key struct{ Kind, Scope, ID, With string }

// A Cache drops the least recently used facts first. It is safe for concurrent use.
type Cache struct {
	capacity int64
	now      func() time.Time

	mu      sync.Mutex
	size    int64
	entries map[Key]*entry
	recent  list.List
	// bulky holds the way to stop each bulky fact that is being found.
	bulky map[*entry]context.CancelCauseFunc
}

type entry struct {
	key  Key
	done chan struct{}
	// These are set, under the lock, before done is closed.
	value    any
	err      error
	size     int64
	finished time.Time
	element  *list.Element
}

// New returns a cache that holds about capacity bytes.
func New(capacity int64, now func() time.Time) *Cache {
	return &Cache{capacity: capacity, now: now, entries: map[Key]*entry{}, bulky: map[*entry]context.CancelCauseFunc{}}
}

// Bytes returns the estimated size of the facts held.
func (c *Cache) Bytes() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.size
}

// StopBulky makes the bulky facts that are being found fail with cause, and
// reports whether there were any.
func (c *Cache) StopBulky(cause error) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, stop := range c.bulky {
		stop(cause)
	}
	return len(c.bulky) > 0
}

// A Fact says how to find a value.
type Fact[V any] struct {
	Key
	// Find returns the value and the bytes that it holds. Its context outlives the caller's.
	Find func(ctx context.Context) (V, int64, error)
	// Fresh says whether a remembered value will do. Nil means always.
	Fresh func(value V, age time.Duration) bool
	// Bulky marks work whose memory grows with the image.
	Bulky bool
}

// A Future is a fact that is known or being found.
type Future[V any] struct{ entry *entry }

// Start begins to find the fact, unless it is known or under way.
func (f Fact[V]) Start(ctx context.Context, c *Cache) Future[V] {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.entries[f.Key]; e != nil {
		if e.element == nil {
			return Future[V]{e}
		}
		if f.usable(e, c.now) {
			c.recent.MoveToFront(e.element)
			return Future[V]{e}
		}
		c.remove(e)
	}
	e := &entry{key: f.Key, done: make(chan struct{})}
	c.entries[f.Key] = e
	ctx = context.WithoutCancel(ctx)
	if f.Bulky {
		ctx, c.bulky[e] = context.WithCancelCause(ctx)
	}
	go f.find(ctx, c, e)
	return Future[V]{e}
}

// Get returns the fact.
func (f Fact[V]) Get(ctx context.Context, c *Cache) (V, error) { return f.Start(ctx, c).Wait(ctx) }

func (f Fact[V]) usable(e *entry, now func() time.Time) bool {
	if e.err != nil {
		return now().Sub(e.finished) < failureAge
	}
	return f.Fresh == nil || f.Fresh(e.value.(V), now().Sub(e.finished))
}

func (f Fact[V]) find(ctx context.Context, c *Cache, e *entry) {
	ctx, cancel := context.WithTimeout(ctx, workTimeout)
	defer cancel()
	var value V
	var size int64
	var err error
	defer func() {
		// One bad image must not take down a server that others depend on.
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error while finding a %s: %v", e.key.Kind, cause)
		}
		c.finish(e, value, size, err)
	}()
	if value, size, err = f.Find(ctx); err != nil && errors.Is(ctx.Err(), context.Canceled) {
		err = context.Cause(ctx)
	}
}

func (c *Cache) finish(e *entry, value any, size int64, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer close(e.done)
	delete(c.bulky, e)
	e.value, e.err, e.finished = value, err, c.now()
	e.size = size + overhead + int64(len(e.key.Scope)+len(e.key.ID)+len(e.key.With))
	if e.size > c.capacity {
		delete(c.entries, e.key)
		return
	}
	e.element, c.size = c.recent.PushFront(e), c.size+e.size
	for c.size > c.capacity {
		c.remove(c.recent.Back().Value.(*entry))
	}
}

func (c *Cache) remove(e *entry) {
	delete(c.entries, e.key)
	c.recent.Remove(e.element)
	c.size -= e.size
}

// Wait returns the fact, or [ErrPending] if ctx ends first.
func (f Future[V]) Wait(ctx context.Context) (value V, err error) {
	select {
	case <-f.entry.done:
	default:
		select {
		case <-f.entry.done:
		case <-ctx.Done():
			return value, fmt.Errorf("%w (%w)", ErrPending, ctx.Err())
		}
	}
	return f.entry.value.(V), f.entry.err
}
