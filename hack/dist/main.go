// Command dist builds the release files: an archive of static binaries for each
// platform, the packaged chart, and their checksums.
//
//	go run ./hack/dist [-version 0.1.0] [-platforms linux/amd64] [-output dist]
package main

import (
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

func main() {
	version := flag.String("version", "0.1.0", "the release's version")
	platforms := flag.String("platforms", "linux/amd64,linux/arm64,darwin/amd64,darwin/arm64,windows/amd64", "what to build for")
	output := flag.String("output", "dist", "the folder to write to")
	flag.Parse()
	if err := release(*version, strings.Split(*platforms, ","), *output); err != nil {
		log.Fatal(err)
	}
}

func release(version string, platforms []string, output string) error {
	if err := os.MkdirAll(output, 0o755); err != nil {
		return err
	}
	var files []string
	for _, platform := range platforms {
		log.Println("building for", platform)
		file, err := buildArchive(version, platform, output)
		if err != nil {
			return fmt.Errorf("%s: %w", platform, err)
		}
		files = append(files, file)
	}
	helm, err := run(nil, "hack/tool.sh", "helm")
	if err == nil {
		_, err = run(nil, helm, "package", "charts/mtss-oci", "--version", version, "--app-version", version, "--destination", output)
	}
	if err != nil {
		return err
	}
	var sums strings.Builder
	for _, file := range append(files, "mtss-oci-"+version+".tgz") {
		content, err := os.ReadFile(filepath.Join(output, file))
		if err != nil {
			return err
		}
		fmt.Fprintf(&sums, "%x  %s\n", sha256.Sum256(content), file)
	}
	fmt.Print(sums.String())
	return os.WriteFile(filepath.Join(output, "checksums.txt"), []byte(sums.String()), 0o644)
}

// buildArchive returns the archive's name. The webhook runs only on Linux.
func buildArchive(version, platform, output string) (name string, err error) {
	system, architecture, _ := strings.Cut(platform, "/")
	scratch, err := os.MkdirTemp("", "mtss-dist-")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	build := []string{"go", "build", "-trimpath", "-buildvcs=false", "-o", scratch + "/",
		"-ldflags", "-s -w -X github.com/mtss-oci/mtss-oci/internal/cli.release=" + version, "./cmd/mtss-oci"}
	if system == "linux" {
		build = append(build, "./cmd/webhook")
	}
	if _, err := run([]string{"CGO_ENABLED=0", "GOOS=" + system, "GOARCH=" + architecture}, build...); err != nil {
		return "", err
	}
	programs, err := filepath.Glob(filepath.Join(scratch, "*"))
	if err != nil {
		return "", err
	}
	name, pack := fmt.Sprintf("mtss-oci_%s_%s_%s.tar.gz", version, system, architecture), packTar
	if system == "windows" {
		name, pack = strings.TrimSuffix(name, "tar.gz")+"zip", packZip
	}
	archive, err := pack(append(programs, "LICENSE", "README.md"))
	if err != nil {
		return "", err
	}
	return name, os.WriteFile(filepath.Join(output, name), archive, 0o644)
}

func run(env []string, command ...string) (string, error) {
	process := exec.Command(command[0], command[1:]...)
	process.Env, process.Stderr = append(os.Environ(), env...), os.Stderr
	out, err := process.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w", strings.Join(command, " "), err)
	}
	return strings.TrimSpace(string(out)), nil
}
