//go:build system

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	"github.com/mtss-oci/mtss-oci/test/e2e/cluster"
)

// The image runs as the chart asks: as its own user, read-only, with no capabilities.
func TestImageUnderPodman(t *testing.T) {
	dir := t.TempDir()
	podman := []string{"podman", "--root", filepath.Join(dir, "root"), "--runroot", filepath.Join(dir, "run"), "--tmpdir", filepath.Join(dir, "tmp"),
		"--runtime=runc", "--storage-driver=vfs", "--cgroup-manager=cgroupfs", "--events-backend=none"}
	run := func(arguments ...string) string {
		t.Helper()
		command := exec.Command(arguments[0], arguments[1:]...)
		command.Dir = kube.Root
		printed, err := command.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", command, err, printed)
		}
		return strings.TrimSpace(string(printed))
	}
	archive := filepath.Join(dir, "image.tar")
	run("go", "run", "./hack/image", "-arch", runtime.GOARCH, "-output", archive)
	run(append(podman, "load", "--input", archive)...)

	deploy(t, settings{})
	s := newScene(t, storetest.Options{})
	s.policy(siteRule)
	check(t, stopReplicas())
	replica := must(kube.StartReplica(t.Context(), cluster.Launch{Runtime: func(image, dir string) []string {
		run("chown", "-R", "65532:65532", dir) // the image's user reads its token there
		return append(podman, "run", "--rm", "--name=webhook", "--pull=never", "--network=host", "--env-host",
			// Podman's defaults are above the limits of some machines.
			"--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024",
			"--read-only", "--read-only-tmpfs=false", "--cap-drop=all", "--security-opt=no-new-privileges", "--volume="+dir+":"+dir+":ro", image)
	}, Env: []string{"PATH=" + os.Getenv("PATH")}}))(t)
	defer func() { check(t, replica.Stop()) }()
	awaitWebhooks(t)
	equal(t, s.admit(s.site), pinned(s.site, site))
	s.deny(s.backdoor, "file:/usr/bin/app")

	pid := run(append(podman, "inspect", "--format={{.State.Pid}}", "webhook")...)
	check(t, wantText(string(must(os.ReadFile(fmt.Sprintf("/proc/%s/status", pid)))(t)), "Uid:\t65532\t", "CapEff:\t0000000000000000"))
}
