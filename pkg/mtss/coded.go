package mtss

import (
	"bytes"
	"fmt"
	"slices"

	"storj.io/infectious"
)

const (
	codedMagic      = "MTSE"
	codedHeaderSize = 12
	maxCodeLength   = 256 // the points of GF(2^8)
	// Decoding solves a linear system for each damaged offset within a block.
	maxCodedBlock = 1024
)

// codedShape is how Scheme E cuts and protects a message.
type codedShape struct{ size, blockSize, tolerance int }

func (s codedShape) blocks() int { return max(1, int(countBlocks(int64(s.size), s.blockSize))) }

func (s codedShape) check() error {
	if s.blockSize < 1 || s.blockSize > maxCodedBlock {
		return fmt.Errorf("a block of %d bytes is outside the 1 to %d of Scheme E", s.blockSize, maxCodedBlock)
	}
	if s.tolerance < 1 || s.tolerance > (maxCodeLength-s.blocks())/2 {
		return fmt.Errorf("%d blocks at tolerance %d do not suit Scheme E, which needs d ≥ 1 and n+2d ≤ %d; use a table with parity",
			s.blocks(), s.tolerance, maxCodeLength)
	}
	return nil
}

// encode returns the code, and the message cut or padded with zeros to its blocks.
func (s codedShape) encode(message []byte) (*infectious.FEC, []byte, error) {
	padded := make([]byte, s.blocks()*s.blockSize)
	copy(padded[:s.size], message)
	code, err := infectious.NewFEC(s.blocks(), s.blocks()+2*s.tolerance)
	return code, padded, err
}

// SignCoded is the paper's Scheme E: a classical signature, and 2·tolerance
// check blocks of a Reed-Solomon code that corrects errors at unknown places.
// The blocks and check blocks may number 256, of up to 1,024 bytes each.
func SignCoded(signer Signer, context string, message []byte, blockSize, tolerance int) ([]byte, error) {
	shape := codedShape{len(message), blockSize, tolerance}
	if err := shape.check(); err != nil {
		return nil, err
	}
	code, padded, err := shape.encode(message)
	if err != nil {
		return nil, err
	}
	out := appendUint32(appendPreamble(nil, codedMagic), len(message))
	out = append(out, byte(blockSize>>8), byte(blockSize), byte(tolerance))
	err = code.Encode(padded, func(share infectious.Share) {
		if share.Number >= shape.blocks() {
			out = append(out, share.Data...)
		}
	})
	if err != nil {
		return nil, err
	}
	signature, err := signer.Sign(signedBytes(context, slices.Concat(out, message)))
	if err != nil {
		return nil, err
	}
	return appendSized(out, signature), nil
}

// VerifyCoded returns the signed message, and the blocks in which message
// differs from it. Scheme E cannot tell a forgery from too many changes: both
// are [ErrInvalidSignature].
func VerifyCoded(verifier Verifier, context string, message, signature []byte) (signed []byte, changed []int, err error) {
	d := newDecoder("coded signature", codedMagic, signature)
	shape := codedShape{int(d.uint(4)), int(d.uint(2)), int(d.uint(1))}
	if err := shape.check(); err != nil {
		d.fail(err.Error())
	}
	checks := d.bytes(int64(2 * shape.tolerance * shape.blockSize))
	header := signature[:len(signature)-len(d.rest)]
	classical := d.sized()
	if err := d.finish(); err != nil {
		return nil, nil, err
	}
	code, padded, err := shape.encode(message)
	if err != nil {
		return nil, nil, err
	}
	var shares []infectious.Share
	for block := range slices.Chunk(append(padded, checks...), shape.blockSize) {
		shares = append(shares, infectious.Share{Number: len(shares), Data: block})
	}
	failure := fmt.Errorf("%w, or more than %d blocks changed", ErrInvalidSignature, shape.tolerance)
	if signed, err = code.Decode(nil, shares); err != nil {
		return nil, nil, failure
	}
	signed = signed[:shape.size]
	for start := 0; start < max(len(signed), len(message)) && len(changed) <= shape.tolerance; start += shape.blockSize {
		block := func(of []byte) []byte { return of[min(start, len(of)):min(start+shape.blockSize, len(of))] }
		if !bytes.Equal(block(signed), block(message)) {
			changed = append(changed, start/shape.blockSize)
		}
	}
	if len(changed) > shape.tolerance || authenticate(verifier, context, slices.Concat(header, signed), classical) != nil {
		return nil, nil, failure
	}
	return signed, changed, nil
}
