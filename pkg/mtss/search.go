package mtss

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"math"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	defaultGuesses = 1 << 25 // every string of up to three bytes
	guessesPerTurn = 1 << 12
	secondsPerYear = 365.25 * 24 * 3600
)

// SearchOptions bound the search for one block.
type SearchOptions struct {
	// Candidates, if set, returns contents to try before any search.
	Candidates func(index int) [][]byte
	// MinBytes and MaxBytes are the lengths to try for a named block. A stream's
	// block has its signed length.
	MinBytes, MaxBytes int
	// MaxGuesses is the largest search to start. Zero means 2^25, enough for
	// three bytes.
	MaxGuesses int64
	// Exhaustive goes on after a match to detect a second one, as the paper
	// does. With SHA-256 none is known, and stopping halves the work.
	Exhaustive bool
}

// A HopelessError refuses a search that has more guesses than MaxGuesses.
type HopelessError struct {
	Bytes   int     // the longest length asked for
	Seconds float64 // an estimate for this machine; may be +Inf
}

func (e *HopelessError) Error() string {
	var took string
	switch years := e.Seconds / secondsPerYear; {
	case years > 1e100:
		took = "more than 1e+100 years"
	case years >= 1:
		took = fmt.Sprintf("about %.3g years", years)
	default:
		took = "about " + max(time.Second, time.Duration(e.Seconds)*time.Second).String()
	}
	return fmt.Sprintf("searching a block of %d bytes would take %s", e.Bytes, took)
}

// Search returns the signed content of one suspect: a candidate that matches,
// or else a string found by trying all of them on every core. It fails with
// [ErrNoMatch], [ErrAmbiguous], [ErrRedacted], [ErrExceeded], the context's
// error, or at once with a [*HopelessError].
func (c *Corrector) Search(ctx context.Context, index int, options SearchOptions) ([]byte, error) {
	p, err := c.probe(index)
	if err != nil {
		return nil, err
	}
	s := &search{probe: p, enough: 1}
	if options.Exhaustive {
		s.enough = 2
	}
	if options.Candidates != nil {
		for _, candidate := range options.Candidates(index) {
			if c.Match(index, candidate) {
				s.record(candidate)
			}
		}
	}
	if len(s.found) == 0 {
		if err := s.tryAll(ctx, options); err != nil {
			return nil, err
		}
	}
	switch len(s.found) {
	case 0:
		return nil, ErrNoMatch
	case 1:
		return s.found[0], nil
	}
	return nil, ErrAmbiguous
}

type search struct {
	*probe
	enough int
	done   atomic.Bool
	mu     sync.Mutex
	found  [][]byte
}

func (s *search) record(content []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.ContainsFunc(s.found, func(seen []byte) bool { return bytes.Equal(seen, content) }) {
		s.found = append(s.found, append([]byte{}, content...))
	}
	s.done.Store(len(s.found) >= s.enough)
}

func (s *search) tryAll(ctx context.Context, options SearchOptions) error {
	shortest, longest := options.MinBytes, options.MaxBytes
	if s.table.blockSize > 0 {
		_, longest = s.table.blockRange(s.index)
		shortest = longest
	}
	if shortest < 0 || longest < shortest {
		return fmt.Errorf("cannot search lengths from %d to %d bytes", shortest, longest)
	}
	// The sum of 256^length over the lengths.
	guesses := math.Pow(256, float64(longest)) * (256 - math.Pow(256, float64(shortest-longest))) / 255
	if guesses > float64(cmp.Or(options.MaxGuesses, defaultGuesses)) {
		return &HopelessError{Bytes: longest, Seconds: guesses * s.secondsPerGuess()}
	}
	for length := shortest; length <= longest && !s.done.Load(); length++ {
		s.tryLength(ctx, length)
	}
	return ctx.Err()
}

func (s *search) secondsPerGuess() float64 {
	const trials = 64
	t, start := s.newTester(), time.Now()
	for range trials {
		t.matches(nil)
	}
	// A coarse clock can miss so short a time.
	elapsed := max(time.Since(start), trials*100*time.Nanosecond)
	return elapsed.Seconds() / trials / float64(runtime.GOMAXPROCS(0))
}

// tryLength tries every string of a length, which MaxGuesses keeps below 8.
func (s *search) tryLength(ctx context.Context, length int) {
	total := int64(1) << (8 * length)
	var next atomic.Int64
	inParallel(int(min(total, parallelBytes))*digestSize, func(_, _ int) {
		// The spare capacity keeps each worker's guess on a cache line of its own.
		t, guess := s.newTester(), make([]byte, length, 64)
		for ctx.Err() == nil && !s.done.Load() {
			first := next.Add(guessesPerTurn) - guessesPerTurn
			if first >= total {
				return
			}
			for number := first; number < min(first+guessesPerTurn, total) && !s.done.Load(); number++ {
				for i := range guess {
					guess[length-1-i] = byte(number >> (8 * i))
				}
				if t.matches(guess) {
					s.record(guess)
				}
			}
		}
	})
}
