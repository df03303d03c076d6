package layers

import "strings"

// Operation says what happened to a block.
type Operation string

// The operations.
const (
	Add    Operation = "Add"
	Modify Operation = "Modify"
	Remove Operation = "Remove"
	Redact Operation = "Redact"
)

// A Change is one block that differs from the signed original.
type Change struct {
	// Block is a kind and a name, such as "env:LOG_LEVEL" or "file:/etc/app.yaml".
	// The name comes from the image: escape it before printing.
	Block     string
	Operation Operation
	// Suspected marks a block that could not be proven intact, because more
	// blocks changed than the signature can locate.
	Suspected bool
	// Value is the new value of a variable, label or annotation, the JSON of
	// another config field, or the target of a symlink.
	Value string
	// Detail says what is known to differ, such as "mode 0644 -> 0755".
	Detail string

	// Symlink, Executable and Privileged describe a file entry before or after
	// the change. Privileged covers setuid, setgid, capabilities, access control
	// lists, devices and pipes.
	Symlink, Executable, Privileged bool
	// Directory is set when the entry is a directory wherever it exists.
	Directory bool
	// PlainParent marks a new directory that gives nothing away: it is not
	// privileged, not writable by everyone, and the same on every runtime.
	PlainParent bool
}

// runtimePrefixes start the label and annotation keys that change how a
// container runtime unpacks or starts an image.
var runtimePrefixes = []string{
	"org.criu.",
	"io.kubernetes.cri-o.",
	"io.kubernetes.cri.",
	"io.podman.annotations.",
	"io.containers.",
	"containerd.io/",
	"io.cri-containerd",
	"io.github.containers.zstd-chunked.",
	"io.katacontainers.",
	"run.oci.",
	"org.systemd.property.",
	"cdi.k8s.io/",
	"module.wasm.image/",
}

// ActsOnRuntime reports whether a container runtime acts on a label or
// annotation with this key. A wildcard in a policy never matches such a key.
func ActsOnRuntime(key string) bool {
	key = strings.ToLower(key)
	for _, prefix := range runtimePrefixes {
		if strings.HasPrefix(key, prefix) {
			return true
		}
	}
	domain, _, _ := strings.Cut(key, "/")
	return strings.HasSuffix(domain, ".cri-o.io") || strings.HasSuffix(domain, ".crio.io")
}
