package mtss

import (
	"errors"
	"fmt"
)

const signatureMagic = "MTSS"

// The sections of a signature, in the order in which they appear.
const (
	sectionTable     = 1
	sectionStructure = 2
	sectionParity    = 3
)

// A Statement is what a signature vouches for.
type Statement struct {
	Table *Table
	// Allowed narrows the changes that the signer accepts. Nil allows any set
	// within the tolerance; an empty Structure allows none.
	Allowed Structure
	// Parity is optional, and cannot go with a redactable table.
	Parity *Parity
}

// Accepts is the paper's verdict: whether the changes that the statement's
// table located are ones that the signer allows.
func (s *Statement) Accepts(loc Location) bool {
	if s.Allowed == nil {
		return !loc.Exceeded
	}
	return !loc.Exceeded && loc.Added == 0 && s.Allowed.Allows(loc.Suspects)
}

func (s *Statement) check() error {
	if s.Table == nil {
		return errors.New("the statement has no table")
	}
	if s.Parity != nil && s.Table.redactable {
		return errRedactableParity
	}
	return s.Allowed.check(s.Table)
}

// Sign returns a signature of the statement, with one call to the signer.
// context names the application and purpose; [Verify] needs the same one.
func Sign(signer Signer, context string, s Statement) ([]byte, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	table, err := s.Table.MarshalBinary()
	if err != nil {
		return nil, err
	}
	body := appendSized([]byte{sectionTable}, table)
	if s.Allowed != nil {
		body = appendSized(append(body, sectionStructure), s.Allowed.encode())
	}
	if s.Parity != nil {
		parity, err := s.Parity.MarshalBinary()
		if err != nil {
			return nil, err
		}
		body = appendSized(append(body, sectionParity), parity)
	}
	content := appendSized(appendPreamble(nil, signatureMagic), body)
	signature, err := signer.Sign(signedBytes(context, content))
	if err != nil {
		return nil, err
	}
	return appendSized(content, signature), nil
}

// Verify authenticates a signature and only then decodes its statement. The
// message is checked next: locate its changes with the statement's table, and
// pass the result to [Statement.Accepts].
func Verify(verifier Verifier, context string, signature []byte) (*Statement, error) {
	d := newDecoder("signature", signatureMagic, signature)
	body := d.sized()
	content := signature[:len(signature)-len(d.rest)]
	classical := d.sized()
	if err := d.finish(); err != nil {
		return nil, err
	}
	if err := authenticate(verifier, context, content, classical); err != nil {
		return nil, err
	}
	return parseStatement(body)
}

func parseStatement(body []byte) (*Statement, error) {
	d := &decoder{what: "signature", rest: body}
	s := &Statement{}
	for previous := int64(0); len(d.rest) > 0 && d.err == nil; {
		kind, section := d.uint(1), d.sized()
		switch {
		case kind <= previous:
			d.fail("its sections are out of order")
		case d.err != nil:
		case kind == sectionTable:
			s.Table, d.err = ParseTable(section)
		case kind == sectionStructure:
			s.Allowed, d.err = parseStructure(section)
		case kind == sectionParity:
			s.Parity, d.err = ParseParity(section)
		default:
			d.err = fmt.Errorf("signature (section %d): %w", kind, ErrUnsupported)
		}
		previous = kind
	}
	if err := s.check(); err != nil {
		d.fail(err.Error())
	}
	if d.err != nil {
		return nil, d.err
	}
	return s, nil
}
