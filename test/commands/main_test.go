// Package commands_test runs the built CLI as its users do.
package commands_test

import (
	"bytes"
	"errors"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/remote"

	"github.com/mtss-oci/mtss-oci/internal/keys/keystest"
	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	. "github.com/mtss-oci/mtss-oci/internal/testimage"
)

var cli string

func TestMain(m *testing.M) {
	dir := Must(os.MkdirTemp("", "mtss-commands-"))
	defer func() { _ = os.RemoveAll(dir) }()
	cli = filepath.Join(dir, "mtss-oci")
	if out, err := exec.Command("go", "build", "-ldflags=-s -w", "-o", cli, "../../cmd/mtss-oci").CombinedOutput(); err != nil {
		log.Panicf("%v: %s", err, out)
	}
	m.Run()
}

var (
	app  = App("1")
	site = Append(SetEnv(app, "LOG_LEVEL", "debug"), Layer(File("etc/app/site.yaml", "x")))
	evil = Append(site, Layer(Executable("usr/bin/app", "evil")))
)

// A shell is an empty home folder and a registry. In its command lines, R/ stands
// for the registry, and KEY and PUB for a key pair.
type shell struct {
	*testing.T
	dir      string
	registry *storetest.Registry
	env      []string
	words    *strings.Replacer
}

func newShell(t *testing.T, options storetest.Options) *shell {
	t.Parallel()
	s := &shell{T: t, dir: t.TempDir(), registry: storetest.New(options)}
	t.Cleanup(s.registry.Close)
	private, public := keystest.NewKeyFiles(t)
	s.words = strings.NewReplacer(" R/", " "+s.registry.Host+"/", "=KEY", "="+private, "=PUB", "="+public)
	s.env = []string{"HOME=" + s.dir, "PATH=" + filepath.Dir(cli) + ":" + os.Getenv("PATH")}
	return s
}

func (s *shell) push(reference string, image remote.Taggable, options ...remote.Option) {
	Must(0, remote.Push(Must(name.ParseReference(s.name(reference))), image, options...))
}

func (s *shell) signedApp() {
	for tag, image := range map[string]remote.Taggable{"1": app, "site": site, "evil": evil} {
		s.push("R/app:"+tag, image)
	}
	s.run(0, "mtss-oci sign --key=KEY R/app:1")
}

func (s *shell) write(file, content string) {
	Must(0, os.WriteFile(filepath.Join(s.dir, file), []byte(content), 0o600))
}

func (s *shell) read(file string) string {
	return string(Must(os.ReadFile(filepath.Join(s.dir, file))))
}

func (s *shell) command(line string) *exec.Cmd {
	command := exec.CommandContext(s.Context(), "sh", "-c", s.words.Replace(line))
	command.Dir, command.Env = s.dir, s.env
	return command
}

// run checks the exit status, and that each part is in the output of a result
// (status 0 or 1) or in the error. It returns standard output.
func (s *shell) run(status int, line string, parts ...string) string {
	s.Helper()
	var stdout, stderr bytes.Buffer
	command := s.command(line)
	command.Stdout, command.Stderr = &stdout, &stderr
	if err := command.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		s.Fatal(err)
	}
	where := stdout.String()
	if status > 1 || where == "" {
		where = stderr.String()
	}
	failed := command.ProcessState.ExitCode() != status || status > 1 && stdout.Len() > 0
	for _, part := range parts {
		failed = failed || !strings.Contains(where, part)
	}
	if failed {
		s.Fatalf("%s\nwant status %d and %q\ngot %s\nstdout: %s\nstderr: %s", line, status, parts, command.ProcessState, &stdout, &stderr)
	}
	return stdout.String()
}

func (s *shell) name(reference string) string { return s.words.Replace(" " + reference)[1:] }
