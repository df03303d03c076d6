package layers

import (
	"io"
	"sync"

	"github.com/mtss-oci/mtss-oci/internal/tasks"
)

const chunkSize = 256 << 10

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// A readAhead reads its source on another goroutine, so that inflating overlaps hashing.
type readAhead struct {
	filled  chan []byte
	stop    chan struct{}
	reading *tasks.Group
	current []byte
	offset  int
}

func newReadAhead(source io.Reader) *readAhead {
	r := &readAhead{filled: make(chan []byte, 4), stop: make(chan struct{}), reading: tasks.New(1)}
	r.reading.Go(func() (err error) {
		defer close(r.filled)
		for err == nil {
			chunk, size := chunks.Get().(*[chunkSize]byte), 0
			for size < chunkSize && err == nil {
				var n int
				n, err = source.Read(chunk[size:])
				size += n
			}
			select {
			case r.filled <- chunk[:size]:
			case <-r.stop:
				return io.ErrClosedPipe
			}
		}
		return err
	})
	return r
}

func (r *readAhead) Read(p []byte) (int, error) {
	for r.offset == len(r.current) {
		r.release()
		var open bool
		if r.current, open = <-r.filled; !open {
			return 0, r.reading.Wait()
		}
	}
	n := copy(p, r.current[r.offset:])
	r.offset += n
	return n, nil
}

func (r *readAhead) release() {
	if r.current != nil {
		chunks.Put((*[chunkSize]byte)(r.current[:chunkSize]))
	}
	r.current, r.offset = nil, 0
}

// close returns once the source is no longer in use.
func (r *readAhead) close() {
	close(r.stop)
	r.release()
	for r.current = range r.filled {
		r.release()
	}
}
