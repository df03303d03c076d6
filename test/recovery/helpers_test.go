// Package recovery_test runs folders, files, restore and redact through the command line.
package recovery_test

import (
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/mtss-oci/mtss-oci/internal/cli"
	"github.com/mtss-oci/mtss-oci/internal/gate/gatetest"
	"github.com/mtss-oci/mtss-oci/internal/keys/keystest"
	"github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/internal/verify"
)

// A user works in an empty folder, with a key pair and a registry.
type user struct {
	*gatetest.Registry
	t     *testing.T
	words *strings.Replacer
	pub   string
}

func newUser(t *testing.T) *user {
	private, public := keystest.NewKeyFiles(t)
	t.Chdir(t.TempDir())
	t.Setenv("DOCKER_CONFIG", t.TempDir())
	u := &user{Registry: gatetest.NewRegistry(t), t: t, pub: public}
	u.words = strings.NewReplacer("$KEY", "--key="+private, "$PUB", "--key="+public, "$R", u.Host)
	return u
}

// run returns standard output. Each wanted text must be there or on standard error.
func (u *user) run(status int, line string, wanted ...string) string {
	u.t.Helper()
	args := strings.Fields(line)
	for n := range args {
		args[n] = u.words.Replace(args[n])
	}
	var stdout, stderr strings.Builder
	got := cli.Run(u.t.Context(), args, strings.NewReader(""), &stdout, &stderr)
	all := stdout.String() + stderr.String()
	if got != status || slices.ContainsFunc(wanted, func(text string) bool { return !strings.Contains(all, text) }) {
		u.t.Fatalf("%s: exit %d, want %d and %q:\n%s", line, got, status, wanted, all)
	}
	return stdout.String()
}

// verify checks the status and the exact changes, written "Operation block".
func (u *user) verify(exit int, arguments string, status verify.Status, changes ...string) {
	u.t.Helper()
	var report verify.Report
	u.check(json.Unmarshal([]byte(u.run(exit, "verify $PUB -o json "+arguments)), &report))
	var got []string
	for _, change := range report.Changes {
		got = append(got, change.Operation+" "+change.Block)
	}
	if report.Status != status || !slices.Equal(got, changes) {
		u.t.Fatalf("verify %s: %s %q (%s), want %s %q", arguments, report.Status, got, report.Reason, status, changes)
	}
}

func (u *user) check(err error) {
	u.t.Helper()
	if err != nil {
		u.t.Fatal(err)
	}
}

func (u *user) write(namesAndContents ...string) {
	u.t.Helper()
	for pair := range slices.Chunk(namesAndContents, 2) {
		u.check(os.MkdirAll(filepath.Dir(pair[0]), 0o755))
		u.check(os.WriteFile(pair[0], []byte(pair[1]), 0o644))
	}
}

func read(name string) string { return string(testimage.Must(os.ReadFile(name))) }

// contents returns the regular files below a folder.
func (u *user) contents(root string) map[string]string {
	files := map[string]string{}
	u.check(filepath.WalkDir(root, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			files[name] = read(name)
		}
		return err
	}))
	return files
}

// fails runs a command that must leave the working folder as it was.
func (u *user) fails(status int, line string, wanted ...string) {
	u.t.Helper()
	names := func() []string { return testimage.Must(filepath.Glob("*")) }
	before := names()
	if u.run(status, line, wanted...); !slices.Equal(before, names()) {
		u.t.Fatalf("%s left %q", line, names())
	}
}
