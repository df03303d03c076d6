package policyfile

import (
	"fmt"

	"github.com/mtss-oci/mtss-oci/internal/text"
)

// A Problem is a mistake at a place in a file.
type Problem struct {
	File string
	// Line is 0 if the problem is with the file as a whole.
	Line int
	Err  error
}

// Error writes FILE:LINE: and the mistake.
func (p *Problem) Error() string { return p.Place() + ": " + text.Escape(p.Err.Error()) }

// Place writes FILE:LINE.
func (p *Problem) Place() string {
	if p.Line == 0 {
		return text.Escape(p.File)
	}
	return fmt.Sprintf("%s:%d", text.Escape(p.File), p.Line)
}

// Unwrap returns the mistake without its place.
func (p *Problem) Unwrap() error { return p.Err }

// Split lists the errors that errors.Join put together.
func Split(err error) []error {
	if err == nil {
		return nil
	}
	joined, ok := err.(interface{ Unwrap() []error })
	if !ok {
		return []error{err}
	}
	var all []error
	for _, part := range joined.Unwrap() {
		all = append(all, Split(part)...)
	}
	return all
}
