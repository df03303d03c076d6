// Package wire is the one encoding of signatures: deterministic CBOR (RFC 8949,
// section 4.2.1) in which every string is a byte string, since file names need
// not be UTF-8.
package wire

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/fxamacker/cbor/v2"

	"github.com/mtss-oci/mtss-oci/internal/limits"
)

// ErrNewer is wrapped by errors for data with a field that this release does
// not know. Such a field may restrict the signature, so it is never ignored.
var ErrNewer = errors.New("written in a newer format; upgrade mtss-oci")

var encoder = sync.OnceValues(func() (cbor.EncMode, error) {
	options := cbor.CoreDetEncOptions()
	options.String = cbor.StringToByteString
	options.NilContainers = cbor.NilContainerAsEmpty
	return options.EncMode()
})

var decoder = sync.OnceValues(func() (cbor.DecMode, error) {
	return cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		DupMapKey:          cbor.DupMapKeyEnforcedAPF,
		IndefLength:        cbor.IndefLengthForbidden,
		TagsMd:             cbor.TagsForbidden,
		ExtraReturnErrors:  cbor.ExtraDecErrorUnknownField,
		MaxArrayElements:   int(limits.Entries.Max),
	}.DecMode()
})

// Marshal encodes a value.
func Marshal[T any](value T) ([]byte, error) {
	mode, err := encoder()
	if err != nil {
		return nil, err
	}
	return mode.Marshal(value)
}

// Unmarshal decodes data, and accepts only the bytes that Marshal would write.
func Unmarshal[T any](data []byte) (T, error) {
	var value, none T
	mode, err := decoder()
	if err != nil {
		return none, err
	}
	if err := mode.Unmarshal(data, &value); err != nil {
		if _, unknown := errors.AsType[*cbor.UnknownFieldError](err); unknown {
			return none, ErrNewer
		}
		return none, fmt.Errorf("malformed encoding: %w", err)
	}
	again, err := Marshal(value)
	if err != nil {
		return none, err
	}
	if !bytes.Equal(again, data) {
		return none, errors.New("the encoding is not canonical")
	}
	return value, nil
}
