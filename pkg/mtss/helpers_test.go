package mtss

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got error %v, want %v", what, got, want)
	}
}

func seeded() *rand.Rand { return rand.New(rand.NewPCG(1, 2)) }

func randomBytes(random *rand.Rand, n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(random.Uint32())
	}
	return data
}

// pick returns count distinct indices below n, in ascending order.
func pick(random *rand.Rand, n, count int) []int {
	return slices.Sorted(slices.Values(random.Perm(n)[:min(n, count)]))
}

// content is what numberedBlocks puts in block i.
func content(i int) []byte { return fmt.Append(nil, i) }

func numberedBlocks(n int) []Block {
	blocks := make([]Block, n)
	for i := range blocks {
		blocks[i] = Block{Name: fmt.Sprint("block", i), Sum: sha256.Sum256(content(i))}
	}
	return blocks
}

// damage changes the content of the blocks at indices, or removes them.
func damage(blocks []Block, indices ...int) []Block {
	blocks = slices.Clone(blocks)
	for _, i := range indices {
		if blocks[i].Absent = i%2 == 1; !blocks[i].Absent {
			blocks[i].Sum[0] ^= 1
		}
	}
	return blocks
}

func without(blocks []Block, indices ...int) []Block {
	blocks = slices.Clone(blocks)
	for _, i := range indices {
		blocks[i] = Block{Name: blocks[i].Name, Absent: true}
	}
	return blocks
}

// flip changes the first byte of each block at indices.
func flip(data []byte, blockSize int, indices ...int) []byte {
	data = slices.Clone(data)
	for _, i := range indices {
		data[i*blockSize] ^= 0x55
	}
	return data
}

func streamTable(data []byte, blockSize, tolerance int) *Table {
	return reparse(must(NewStreamTable(context.Background(), bytes.NewReader(data), int64(len(data)), blockSize, tolerance)))
}

func reparse(t *Table) *Table { return must(ParseTable(must(t.MarshalBinary()))) }

func locateBytes(t *Table, data []byte, openings *Openings) (Location, error) {
	return t.LocateStream(context.Background(), bytes.NewReader(data), int64(len(data)), openings)
}

func correctorOf(t *Table, data []byte, openings *Openings) *Corrector {
	return must(t.StreamCorrector(context.Background(), bytes.NewReader(data), int64(len(data)), openings, must(locateBytes(t, data, openings))))
}

func restoreBytes(t *Table, data []byte, openings *Openings, blocks map[int][]byte) ([]byte, error) {
	var out bytes.Buffer
	err := t.Restore(context.Background(), &out, bytes.NewReader(data), int64(len(data)), openings, blocks)
	return out.Bytes(), err
}

func fixedKey(seed byte) (Signer, Verifier) {
	key := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{seed}, ed25519.SeedSize))
	return NewSigner(key), must(NewVerifier(key.Public()))
}

func parityOf(blocks [][]byte, count int) *Parity {
	b := must(NewParityBuilder(len(blocks), count))
	addExcept(b, blocks, nil)
	return must(ParseParity(must(must(b.Parity()).MarshalBinary())))
}

func addExcept(b *ParityBuilder, blocks [][]byte, missing []int) *ParityBuilder {
	for i, block := range slices.Backward(blocks) {
		if !slices.Contains(missing, i) {
			must(0, b.Add(i, bytes.NewReader(block)))
		}
	}
	return b
}
