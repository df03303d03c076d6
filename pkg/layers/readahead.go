package layers

import (
	"io"
	"sync"

	"github.com/mtss-oci/mtss-oci/internal/tasks"
)

const (
	chunkSize   = 256 << 10
	chunksAhead = 4
)

// A ring has the chunks that wait, the one being filled and the one being read.
type ring [chunksAhead + 2][chunkSize]byte

var rings = sync.Pool{New: func() any { return new(ring) }}

// A readAhead reads its source on another goroutine, so that inflating overlaps hashing.
type readAhead struct {
	chunks  *ring
	filled  chan []byte
	stop    chan struct{}
	reading *tasks.Group
	unread  []byte
}

func newReadAhead(source io.Reader) *readAhead {
	r := &readAhead{chunks: rings.Get().(*ring), filled: make(chan []byte, chunksAhead), stop: make(chan struct{}), reading: tasks.New(1)}
	r.reading.Go(func() (err error) {
		defer close(r.filled)
		for turn := 0; err == nil; turn++ {
			chunk, size := &r.chunks[turn%len(r.chunks)], 0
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
	for len(r.unread) == 0 {
		var open bool
		if r.unread, open = <-r.filled; !open {
			return 0, r.reading.Wait()
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// close returns once the source is no longer in use.
func (r *readAhead) close() {
	close(r.stop)
	_ = r.reading.Wait() // Read has reported any error that matters.
	rings.Put(r.chunks)
}
