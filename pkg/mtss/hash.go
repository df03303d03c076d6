package mtss

import (
	"crypto/sha256"
	"hash"
	"slices"
)

const digestSize = sha256.Size

type digest = [digestSize]byte

// The first byte of every hashed string says what kind of hash it is.
const (
	domainLeaf   = 0x00
	domainWhole  = 0x01
	domainCommit = 0x02
	domainNode   = 0x10 // plus the level
)

// fanOut is the fewest items in a full piece of a row's tree. A binary tree
// would hash four times the bytes of the row; this one hashes a tenth more.
const fanOut = 32

// pieceSize is the size of a full piece of hashes.
const pieceSize = fanOut * digestSize

// pieceSizeFor returns the size of a full piece of items of any size.
func pieceSizeFor(itemSize int) int { return max(fanOut, 512/itemSize) * itemSize }

// leaf returns the item that stands for a block in its rows:
//
//	SHA-256(0x00 || uint32(index) || SHA-256(content) || name)
func leaf(index int, sum *digest, name string) digest {
	var buf [256]byte
	in := appendUint32(append(buf[:0], domainLeaf), index)
	return sha256.Sum256(append(append(in, sum[:]...), name...))
}

// newWholeHash starts the root of h*:
//
//	SHA-256(0x01 || item 0 || ... || item n-1)
func newWholeHash() hash.Hash {
	h := sha256.New()
	h.Write([]byte{domainWhole})
	return h
}

// appendCommitment appends what is hashed to give entry i of the table, which
// is a row or, for i = t, h*. The salt is empty unless the table is redactable.
//
//	SHA-256(0x02 || uint32(i) || salt || root)
func appendCommitment(dst []byte, i int, openings *Openings, root digest) []byte {
	dst = appendUint32(append(dst, domainCommit), i)
	if openings != nil {
		dst = append(dst, openings.salts[i][:]...)
	}
	return append(dst, root[:]...)
}

func (t *Table) commit(i int, openings *Openings, root digest) digest {
	return t.commitHash(appendCommitment(make([]byte, 0, 64), i, openings, root))
}

// tree hashes the items of one row as they arrive. Level 0 is the items. Each
// level is cut into pieces of max(32, ⌊512/item size⌋) items, and the next
// level's items are the pieces' hashes,
//
//	SHA-256(0x10+level || piece)
//
// until a level has one piece, whose hash is the root.
type tree struct {
	levels [][]byte // each level's unfinished piece, after its domain byte
	path   *path    // if set, collects the pieces above one item
}

// path is the pieces from one item up to the root.
type path struct {
	steps  []step
	offset int // of the item, or its ancestor, in the piece of level len(steps)
}

// step is a hashed string, and where in it the item or its ancestor lies.
type step struct {
	input  []byte
	offset int
}

// write adds whole items to a level whose pieces have room for full bytes.
func (t *tree) write(level, full int, items []byte) {
	for len(items) > 0 {
		t.makeRoom(level, full)
		n := min(len(items), 1+full-len(t.levels[level]))
		t.levels[level] = append(t.levels[level], items[:n]...)
		items = items[n:]
	}
}

func (t *tree) makeRoom(level, full int) {
	if level == len(t.levels) {
		t.levels = append(t.levels, []byte{domainNode + byte(level)})
	}
	if len(t.levels[level]) > full {
		t.flush(level)
	}
}

// watchNext starts the path at the next item to be written.
func (t *tree) watchNext(full int) {
	t.makeRoom(0, full)
	t.path = &path{offset: len(t.levels[0])}
}

// hashPiece finishes a level's piece and reports whether it is on the path.
func (t *tree) hashPiece(level int) (sum digest, onPath bool) {
	piece := t.levels[level]
	if onPath = t.path != nil && len(t.path.steps) == level; onPath {
		t.path.steps = append(t.path.steps, step{slices.Clone(piece), t.path.offset})
	}
	t.levels[level] = piece[:1]
	return sha256.Sum256(piece), onPath
}

func (t *tree) flush(level int) {
	// The parent's full piece goes first, or it would be taken for the path's.
	t.makeRoom(level+1, pieceSize)
	sum, onPath := t.hashPiece(level)
	if onPath {
		t.path.offset = len(t.levels[level+1])
	}
	t.levels[level+1] = append(t.levels[level+1], sum[:]...)
}

func (t *tree) root() digest {
	if len(t.levels) == 0 {
		t.makeRoom(0, pieceSize)
	}
	for level := 0; level < len(t.levels)-1; level++ {
		t.flush(level)
	}
	sum, _ := t.hashPiece(len(t.levels) - 1)
	return sum
}
