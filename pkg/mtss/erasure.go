package mtss

import (
	"crypto/subtle"

	"github.com/klauspost/reedsolomon"
)

// Parity is a Reed-Solomon code over GF(2^16), so that one codeword spans
// 65,535 blocks. The field is GF(2^8)[y]/(y² + y + 0x20), where multiplying is
// a 2×2 matrix over GF(2^8). So the library's byte-wise coder does the work,
// one block at a time; its own 16-bit coder needs all blocks at once, padded to
// one length.

const fieldConstant = 0x20

// symbol is s[0] + s[1]·y.
type symbol [2]byte

// vector is a string of symbols, with their two halves stored apart.
type vector [2][]byte

// locator returns the distinct nonzero symbol of a position in a group.
func locator(position int) symbol { return symbol{byte(position + 1), byte((position + 1) >> 8)} }

// matrix returns m such that (s·v)[i] = m[i][0]·v[0] + m[i][1]·v[1].
func (s symbol) matrix() [2][2]byte {
	var scaled [1]byte
	reedsolomon.LowLevel{}.GalMulSlice(fieldConstant, s[1:], scaled[:])
	return [2][2]byte{{s[0], scaled[0]}, {s[1], s[0] ^ s[1]}}
}

func (s symbol) times(other symbol) (product symbol) {
	vector{product[:1], product[1:]}.addScaled(0, s, vector{other[:1], other[1:]})
	return product
}

// addScaled adds s·in to v from symbol offset on.
func (v vector) addScaled(offset int, s symbol, in vector) {
	for i, row := range s.matrix() {
		for j, factor := range row {
			if factor != 0 {
				reedsolomon.LowLevel{}.GalMulSliceXor(factor, in[j], v[i][offset:offset+len(in[j])])
			}
		}
	}
}

// split reads data as symbols, with a zero after an odd length, reusing buf.
func split(buf vector, data []byte) vector {
	v := vector{buf[0][:(len(data)+1)/2], buf[1][:(len(data)+1)/2]}
	for i := range len(data) / 2 {
		v[0][i], v[1][i] = data[2*i], data[2*i+1]
	}
	if len(data)%2 == 1 {
		v[0][len(data)/2], v[1][len(data)/2] = data[len(data)-1], 0
	}
	return v
}

func newVector(symbols int) vector { return vector{make([]byte, symbols), make([]byte, symbols)} }

// appendTo is the inverse of split.
func (v vector) appendTo(dst []byte) []byte {
	for i := range v[0] {
		dst = append(dst, v[0][i], v[1][i])
	}
	return dst
}

// solve returns the words at the missing positions, given the sums over all
// words and over the others. The difference is a Vandermonde system.
func solve(missing []int, all, others []vector) ([]vector, error) {
	unknowns := 2 * len(missing)
	equations := make([][]byte, unknowns)
	for _, position := range missing {
		power := symbol{1}
		for i := range missing {
			for half, row := range power.matrix() {
				equations[2*i+half] = append(equations[2*i+half], row[:]...)
			}
			power = power.times(locator(position))
		}
	}
	shards := make([][]byte, unknowns, 2*unknowns)
	for i := range missing {
		for half := range all[i] {
			difference := append([]byte{}, all[i][half]...)
			subtle.XORBytes(difference, difference, others[i][half])
			shards = append(shards, difference)
		}
	}
	coder, err := reedsolomon.New(unknowns, unknowns, reedsolomon.WithCustomMatrix(equations))
	if err != nil {
		return nil, err
	}
	if err := coder.ReconstructData(shards); err != nil {
		return nil, err
	}
	words := make([]vector, len(missing))
	for i := range words {
		words[i] = vector{shards[2*i], shards[2*i+1]}
	}
	return words, nil
}
