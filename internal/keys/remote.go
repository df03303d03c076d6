package keys

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/mtss-oci/mtss-oci/internal/text"
)

// ErrUnavailable marks a failure of a KMS, cluster or Sigstore service, as
// opposed to a mistake in a key or its reference.
var ErrUnavailable = errors.New("key service unavailable")

// remoteTimeout leaves time to touch a hardware token or answer a login prompt.
const remoteTimeout = 2 * time.Minute

// A remoteError prints what a service said as one bounded line of plain text.
type remoteError struct{ cause error }

func (e remoteError) Error() string { return oneLine(e.cause) }

func (e remoteError) Unwrap() []error { return []error{ErrUnavailable, e.cause} }

func oneLine(err error) string {
	return text.Clip(strings.Join(strings.Fields(err.Error()), " "), 800)
}

// callRemote runs a client library that may ignore its context, or panic on an
// answer with a field missing. Its errors are ErrUnavailable.
func callRemote[T any](ctx context.Context, call func(context.Context) (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	ctx, cancel := context.WithTimeout(ctx, remoteTimeout)
	defer cancel()
	done := make(chan result, 1)
	go func() {
		var r result
		defer func() {
			if cause := recover(); cause != nil {
				r.err = fmt.Errorf("the service sent a malformed answer (%v)", cause)
			}
			done <- r
		}()
		if r.err = ctx.Err(); r.err == nil {
			r.value, r.err = call(ctx)
		}
	}()
	var r result
	select {
	case r = <-done:
	case <-ctx.Done():
		r.err = ctx.Err()
	}
	if r.err != nil {
		var zero T
		return zero, remoteError{r.err}
	}
	return r.value, nil
}
