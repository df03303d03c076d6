// Package layers turns a container image into the blocks of a
// modification-tolerant signature, and locates the blocks that changed since.
//
// [Open] parses an image or index, [Describe] writes the [Record] to be signed,
// and [Original.Compare] finds what another image changed, as a container
// runtime would unpack it. The first level of blocks is the config fields and
// the layers; the second is each layer's files.
//
// The package does no signing. Authenticate a record before you parse it.
package layers

import (
	"errors"
	"fmt"
)

// ErrUnsupported is wrapped by every error that is the image's own fault: it is
// malformed, past a limit, or runtimes would disagree about it.
var ErrUnsupported = errors.New("unsupported image")

type unsupportedError struct{ error }

func (e unsupportedError) Unwrap() []error { return []error{e.error, ErrUnsupported} }

func unsupported(format string, args ...any) error {
	return unsupportedError{fmt.Errorf(format, args...)}
}
