package e2e

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

const loadWorkers = 3

// A load creates allowed and forbidden Pods in the background. Any wrong
// admission fails the test; other failures are counted.
type load struct {
	scene            *scene
	cancel           func()
	group            sync.WaitGroup
	rounds, failures atomic.Int64
}

func (s *scene) startLoad() *load {
	s.Helper()
	ctx, cancel := context.WithCancel(s.Context())
	l := &load{scene: s, cancel: cancel}
	for range loadWorkers {
		l.group.Go(func() {
			for ctx.Err() == nil {
				l.round()
				time.Sleep(20 * time.Millisecond)
			}
		})
	}
	s.Cleanup(l.group.Wait)
	l.awaitProgress()
	return l
}

func (l *load) round() {
	s := l.scene
	pod, allowedErr := s.create(podOf(s.site))
	if allowedErr == nil && pod.Spec.Containers[0].Image != pinned(s.site, site) {
		s.Errorf("admitted as %s", pod.Spec.Containers[0].Image)
	}
	forbiddenErr := s.run(s.backdoor)
	if forbiddenErr == nil {
		s.Error("the forbidden image was admitted")
	}
	if err := errors.Join(allowedErr, wantDenial(forbiddenErr, "file:/usr/bin/app")); err == nil {
		l.rounds.Add(1)
	} else if l.failures.Add(1) <= 2 {
		s.Log("under load:", err)
	}
}

// awaitProgress waits for ten more rounds with the right verdicts.
func (l *load) awaitProgress() {
	l.scene.Helper()
	goal := l.rounds.Load() + 10
	eventually(l.scene.T, func() error {
		if l.rounds.Load() < goal {
			return errors.New("admission does not work")
		}
		return nil
	})
}

// stop checks that admission works, and returns how many rounds failed.
func (l *load) stop() int64 {
	l.scene.Helper()
	l.awaitProgress()
	l.cancel()
	l.group.Wait()
	return l.failures.Load()
}
