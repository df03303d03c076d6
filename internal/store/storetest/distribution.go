package storetest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// A Distribution is a running process of Debian's docker-registry.
type Distribution struct {
	// Host is "127.0.0.1:PORT".
	Host string
	// Log is the file with its output, which has a line for each request.
	Log string

	process *os.Process
	exited  chan struct{}
}

// StartDistribution runs docker-registry on a free loopback port, with its data
// in dir. Settings such as "REGISTRY_AUTH=htpasswd" override its configuration.
func StartDistribution(dir string, settings ...string) (*Distribution, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	d := &Distribution{Host: listener.Addr().String(), Log: filepath.Join(dir, "registry.log"), exited: make(chan struct{})}
	if err := listener.Close(); err != nil {
		return nil, err
	}
	config := filepath.Join(dir, "registry.yaml")
	const format = "version: 0.1\nlog: {level: error}\nstorage: {filesystem: {rootdirectory: %q}, delete: {enabled: true}}\nhttp: {addr: %q}\n"
	if err := os.WriteFile(config, fmt.Appendf(nil, format, filepath.Join(dir, "data"), d.Host), 0o600); err != nil {
		return nil, err
	}
	output, err := os.Create(d.Log)
	if err != nil {
		return nil, err
	}
	defer func() { _ = output.Close() }() // The process has its own copy.
	command := exec.Command("docker-registry", "serve", config)
	// It takes every REGISTRY_ variable for a setting, so it inherits none.
	command.Env = append([]string{"OTEL_TRACES_EXPORTER=none"}, settings...)
	command.Stdout, command.Stderr = output, output
	if err := command.Start(); err != nil {
		return nil, fmt.Errorf("%w; install Debian's docker-registry package", err)
	}
	d.process = command.Process
	go func() {
		_ = command.Wait() // It ends by being killed.
		close(d.exited)
	}()
	return d.await()
}

func (d *Distribution) await() (*Distribution, error) {
	deadline := time.After(30 * time.Second)
	for {
		if connection, err := net.Dial("tcp", d.Host); err == nil {
			return d, connection.Close()
		}
		select {
		case <-time.After(10 * time.Millisecond):
			continue
		case <-d.exited:
		case <-deadline:
			d.Close()
		}
		output, _ := os.ReadFile(d.Log) // It only adds detail.
		return nil, fmt.Errorf("docker-registry did not start: %s", output)
	}
}

// Close stops the process and waits for it.
func (d *Distribution) Close() {
	_ = d.process.Kill() // It may have ended already.
	<-d.exited
}
