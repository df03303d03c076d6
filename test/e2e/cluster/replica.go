package cluster

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// A Replica is a running webhook process.
type Replica struct {
	// Address is where it serves /mutate and /validate.
	Address string
	// Dir holds its kubeconfig, its volumes and its log.
	Dir string

	health, metrics string
	service         *service
	process         *os.Process
	exited          chan struct{}
	exitError       error
}

func (c *Cluster) newReplica() (*Replica, error) {
	dir, err := os.MkdirTemp(c.Dir, "replica")
	if err != nil {
		return nil, err
	}
	r := &Replica{Dir: dir, service: c.service, exited: make(chan struct{})}
	for _, address := range []*string{&r.Address, &r.health, &r.metrics} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer func() { _ = listener.Close() }()
		*address = listener.Addr().String()
	}
	return r, nil
}

// start runs command with the replica's addresses, and waits until it is ready.
func (r *Replica) start(ctx context.Context, command *exec.Cmd) error {
	log, err := os.Create(filepath.Join(r.Dir, "log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }()
	command.Args = append(command.Args,
		"--webhook-bind-address="+r.Address, "--health-probe-bind-address="+r.health, "--metrics-bind-address="+r.metrics)
	// Nothing else is inherited, so the machine's own cloud identity stays out of reach.
	command.Env = append(command.Env, "HOME="+r.Dir, "AWS_EC2_METADATA_DISABLED=true")
	command.Stdout, command.Stderr = log, log
	if err := command.Start(); err != nil {
		return err
	}
	r.process = command.Process
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		r.exitError = command.Wait()
		r.service.remove(r.Address)
		close(r.exited)
		cancel()
	}()
	if err := Await(ctx, r.Ready); err != nil {
		r.Kill()
		return fmt.Errorf("the webhook did not become ready: %w\n%s", err, r.Log())
	}
	return nil
}

// Ready returns nil if the readiness probe passes.
func (r *Replica) Ready() error {
	_, err := get("http://" + r.health + "/readyz")
	return err
}

// Metrics returns the Prometheus exposition.
func (r *Replica) Metrics() (string, error) { return get("http://" + r.metrics + "/metrics") }

// Metric returns the sum of the series that start with prefix, such as
// "process_resident_memory_bytes".
func (r *Replica) Metric(prefix string) (float64, error) {
	metrics, err := r.Metrics()
	if err != nil {
		return 0, err
	}
	sum, found := 0.0, false
	for line := range strings.Lines(metrics) {
		if fields := strings.Fields(line); strings.HasPrefix(line, prefix) {
			value, err := strconv.ParseFloat(fields[len(fields)-1], 64)
			if err != nil {
				return 0, err
			}
			sum, found = sum+value, true
		}
	}
	if !found {
		return 0, fmt.Errorf("no metric starts with %s", prefix)
	}
	return sum, nil
}

// Log returns what the process has printed.
func (r *Replica) Log() string {
	log, err := os.ReadFile(filepath.Join(r.Dir, "log"))
	if err != nil {
		return err.Error()
	}
	return string(log)
}

// PID is the process's id.
func (r *Replica) PID() int { return r.process.Pid }

// Stop ends the replica as the kubelet would, and reports an unclean exit.
func (r *Replica) Stop() error {
	r.service.remove(r.Address)
	_ = r.process.Signal(syscall.SIGTERM) // it may have exited already
	<-r.exited
	return r.exitError
}

// Kill ends the replica without warning.
func (r *Replica) Kill() {
	_ = r.process.Kill() // it may have exited already
	<-r.exited
}

func get(url string) (string, error) {
	response, err := http.Get(url)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", url, response.Status, body)
	}
	return string(body), err
}
