package cache

import (
	"context"
	"sync"
)

// Slots bound how much work runs at once for each name, so that work stuck
// under one name holds up no other.
type Slots struct {
	// PerName is how many slots each name has.
	PerName int

	mu    sync.Mutex
	pools map[string]*pool
}

type pool struct {
	taken chan struct{}
	users int
}

// Take waits for a slot, and returns the function that gives it back.
func (s *Slots) Take(ctx context.Context, name string) (release func(), err error) {
	p := s.adjust(name, 1)
	select {
	case p.taken <- struct{}{}:
		return func() {
			<-p.taken
			s.adjust(name, -1)
		}, nil
	case <-ctx.Done():
		s.adjust(name, -1)
		return nil, ctx.Err()
	}
}

func (s *Slots) adjust(name string, users int) *pool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pools == nil {
		s.pools = map[string]*pool{}
	}
	p := s.pools[name]
	if p == nil {
		p = &pool{taken: make(chan struct{}, s.PerName)}
		s.pools[name] = p
	}
	if p.users += users; p.users == 0 {
		delete(s.pools, name)
	}
	return p
}
