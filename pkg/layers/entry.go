package layers

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// A kind is the type of an entry. The numbers are part of the listing format.
type kind uint8

const (
	kindRegular kind = iota
	kindDirectory
	kindSymlink
	kindCharDevice
	kindBlockDevice
	kindPipe
	kindLowerLink // a hard link whose target is not in its own layer
	kindWhiteout
	kindOpaque
	kindIgnored // an odd entry that leaves nothing in the model
	kindCount
)

func (k kind) String() string {
	return [...]string{"file", "directory", "symlink", "character device", "block device", "pipe",
		"hard link", "whiteout", "opaque marker", "other entry"}[k]
}

// attributes is all that a runtime keeps of an entry besides its content.
type attributes struct {
	kind     kind
	mode     uint16
	uid, gid int64
	// link is a link's target, or a device's "major:minor".
	link   string
	xattrs xattrs
}

const (
	setuid = 0o4000
	setgid = 0o2000
)

// plainDirectory is what a runtime creates for a parent that has no entry.
var plainDirectory = attributes{kind: kindDirectory, mode: 0o755}

// An entry is one step in unpacking a layer.
type entry struct {
	path string
	attributes
	sum [32]byte
	// index is the entry's position in its layer.
	index int32
	flags entryFlags
	odd   oddity
}

type entryFlags uint8

// The first three flags are part of the listing format.
const (
	// covered: the entry is a file of the signed file system, and so a block.
	covered entryFlags = 1 << iota
	// twin: the entry is hidden, but has the content of the covered file at its path.
	twin
	// pinned: the listing holds the sum, because runtimes disagree about the entry.
	pinned
	// hashed: the sum is known.
	hashed
)

func (e *entry) is(flags entryFlags) bool { return e.flags&flags != 0 }

func (a attributes) executable() bool { return a.kind == kindRegular && a.mode&0o111 != 0 }

func (a attributes) privileged() bool {
	return a.mode&(setuid|setgid) != 0 || a.xattrs.privileged() ||
		a.kind == kindCharDevice || a.kind == kindBlockDevice || a.kind == kindPipe
}

// differences says in words how b differs from a.
func (a attributes) differences(b attributes) []string {
	if a.kind != b.kind {
		return []string{fmt.Sprintf("%s -> %s", a.kind, b.kind)}
	}
	var found []string
	if a.link != b.link {
		found = append(found, fmt.Sprintf("target %s -> %s", a.link, b.link))
	}
	if a.mode != b.mode {
		found = append(found, fmt.Sprintf("mode %04o -> %04o", a.mode, b.mode))
	}
	if a.uid != b.uid || a.gid != b.gid {
		found = append(found, fmt.Sprintf("owner %d:%d -> %d:%d", a.uid, a.gid, b.uid, b.gid))
	}
	if a.xattrs != b.xattrs {
		found = append(found, "extended attributes")
	}
	return found
}

// xattrs holds extended attributes in one comparable string: for each, sorted
// by name, the name, NUL, the value's length in decimal, NUL, the value.
type xattrs string

func packXattrs(values map[string]string) xattrs {
	var packed strings.Builder
	for _, name := range slices.Sorted(maps.Keys(values)) {
		packed.WriteString(name + "\x00" + strconv.Itoa(len(values[name])) + "\x00" + values[name])
	}
	return xattrs(packed.String())
}

// all yields each name and value, and stops at anything malformed.
func (x xattrs) all(yield func(name, value string) bool) {
	for rest := string(x); rest != ""; {
		name, tail, _ := strings.Cut(rest, "\x00")
		digits, tail, _ := strings.Cut(tail, "\x00")
		size, err := strconv.Atoi(digits)
		if err != nil || size < 0 || size > len(tail) || !yield(name, tail[:size]) {
			return
		}
		rest = tail[size:]
	}
}

// with returns x after top has been set on the same inode.
func (x xattrs) with(top xattrs) xattrs {
	if x == "" || x == top {
		return top
	}
	merged := maps.Collect(x.all)
	maps.Insert(merged, top.all)
	return packXattrs(merged)
}

func (x xattrs) without(name string) xattrs {
	if x == "" {
		return x
	}
	values := maps.Collect(x.all)
	delete(values, name)
	return packXattrs(values)
}

func (x xattrs) has(prefixes ...string) bool {
	for name := range x.all {
		if hasPrefix(name, prefixes...) {
			return true
		}
	}
	return false
}

// privileged covers capabilities, security labels and access control lists.
func (x xattrs) privileged() bool { return x.has("security.", "system.", "trusted.") }

// inherited reports a default access control list, which passes to whatever is created below.
func (x xattrs) inherited() bool { return x.has("system.posix_acl_default") }

func hasPrefix(s string, prefixes ...string) bool {
	return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(s, prefix) })
}
