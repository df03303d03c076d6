package mtss

import (
	"fmt"

	"github.com/mtss-oci/mtss-oci/internal/limits"
	"github.com/mtss-oci/mtss-oci/pkg/cff"
)

// signatureFraming is what Sign adds to a table and a classical signature.
const signatureFraming = 18

// Sizes compares the schemes for one shape of message. Sizes are in bytes and
// include the classical signature.
type Sizes struct {
	Family     cff.Spec
	Rows       int
	Plain      int64 // Schemes 1 and 2, as Sign encodes them
	Redactable int64 // Scheme 3: that, and its openings before any redaction
	Coded      int64 // Scheme E, as SignCoded encodes it; 0 if past its limits
	// PaperRedactable is Scheme 3 as the paper gives it, which signs every row.
	PaperRedactable int64
	// HashList is a signed SHA-256 for each block, which locates any number of changes.
	HashList int64
}

// SizesFor returns the sizes for so many blocks of blockSize bytes, with a key
// whose signatures take signatureSize. Only Scheme E depends on blockSize,
// which may be 0 if it is unknown.
func SizesFor(blocks, tolerance, blockSize, signatureSize int) (Sizes, error) {
	if blockSize < 0 || signatureSize < 0 {
		return Sizes{}, fmt.Errorf("sizes cannot be negative: a block has %d bytes and a signature %d", blockSize, signatureSize)
	}
	if err := limits.Tolerance.Check(int64(tolerance)); err != nil {
		return Sizes{}, err
	}
	spec, err := cff.Choose(blocks, tolerance)
	if err != nil {
		return Sizes{}, err
	}
	rows, err := spec.Rows()
	if err != nil {
		return Sizes{}, err
	}
	hashes, classical := int64(rows)+1, int64(signatureSize)
	s := Sizes{
		Family:          spec,
		Rows:            rows,
		Plain:           signatureFraming + tableHeaderSize + hashes*digestSize + classical,
		PaperRedactable: hashes*classical + saltSize,
		HashList:        int64(blocks)*digestSize + classical,
	}
	s.Redactable = s.Plain + openingsHeaderSize + hashes*saltSize
	if blocks <= maxCodeLength && (codedShape{blocks * blockSize, blockSize, tolerance}).check() == nil {
		s.Coded = int64(codedHeaderSize+2*tolerance*blockSize+4) + classical
	}
	return s, nil
}
