//go:build linux

package main

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"golang.org/x/sync/errgroup"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/test/e2e/cluster"
)

// An admission is a real API server with our webhook, and an idle one to switch to.
type admission struct {
	*bench
	cluster *cluster.Cluster
	replica *cluster.Replica
	relay   *relay
	idle    *httptest.Server
	idleCA  []byte
}

func (b *bench) admitting() (rows []row, err error) {
	a := &admission{bench: b, relay: b.relay(0)}
	defer a.relay.Close()
	if err := b.pushSigned("pods", b.image); err != nil {
		return nil, err
	}
	if a.cluster, err = cluster.Start(cluster.Options{}); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, a.cluster.Stop()) }()
	if err := a.startIdle(); err != nil {
		return nil, err
	}
	defer a.idle.Close()
	binary, err := a.cluster.Build("cmd/webhook")
	if err == nil {
		err = a.install()
	}
	if err == nil {
		a.replica, err = a.cluster.StartStandalone(b.ctx, binary)
	}
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, a.replica.Stop()) }()
	if rows, err = a.throughput(); err != nil {
		return nil, err
	}
	burst, err := a.burst()
	return append(rows, burst), err
}

func (a *admission) install() error {
	key, err := os.ReadFile(a.publicKey)
	if err == nil {
		err = a.cluster.Install()
	}
	if err != nil {
		return err
	}
	out, err := a.cluster.Kubectl(fmt.Sprintf(`{"apiVersion": "mtss.dev/v1alpha1", "kind": "ClusterModificationPolicy", "metadata": {"name": "bench"},
		"spec": {"images": ["%s/**"], "signers": [{"name": "bench", "publicKey": %s}], "allow": [{"name": "site", "blocks": ["file:/etc/app/**"]}]}}`,
		a.relay.host, strconv.Quote(string(key))), "apply", "-f", "-")
	if err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}

// startIdle serves a webhook that reads only a review's id, and allows.
func (a *admission) startIdle() error {
	files, err := cluster.NewCertificate()
	if err != nil {
		return err
	}
	certificate, err := tls.X509KeyPair(files["tls.crt"], files["tls.key"])
	if err != nil {
		return err
	}
	a.idle, a.idleCA = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var review struct{ Request struct{ UID string } }
		_ = json.NewDecoder(r.Body).Decode(&review)
		w.Header().Set("Content-Type", "application/json")
		_, _ = fmt.Fprintf(w, `{"apiVersion":"admission.k8s.io/v1","kind":"AdmissionReview","response":{"uid":%q,"allowed":true}}`, review.Request.UID)
	})), files["tls.crt"]
	a.idle.TLS = &tls.Config{Certificates: []tls.Certificate{certificate}}
	a.idle.StartTLS()
	return nil
}

// use switches webhooks, and waits until an unpinned, unsigned image shows that it has.
func (a *admission) use(ours bool) (err error) {
	address, ca := a.idle.Listener.Addr().String(), a.idleCA
	if ours {
		address = a.replica.Address
		if ca, err = os.ReadFile(filepath.Join(a.replica.Dir, "tls.crt")); err != nil {
			return err
		}
	}
	if err := a.cluster.CallDirectly(address, ca); err != nil {
		return err
	}
	return cluster.Await(a.ctx, func() error {
		signed, unsigned := a.create(1, 1, a.pinned(a.image)), a.create(1, 1, a.relay.host+"/source:1")
		if signed != nil || (unsigned != nil) != ours {
			return errors.Join(errors.New("the API server has not switched webhooks"), signed, unsigned)
		}
		return nil
	})
}

func (a *admission) pinned(image v1.Image) string {
	return a.relay.host + "/pods@" + testimage.Must(image.Digest()).String()
}

func (a *admission) create(pods, clients int, image string) error {
	var group errgroup.Group
	group.SetLimit(clients)
	for range pods {
		group.Go(func() error {
			_, err := a.cluster.Client.CoreV1().Pods("default").Create(a.ctx, &corev1.Pod{
				ObjectMeta: metav1.ObjectMeta{GenerateName: "bench-"},
				Spec:       corev1.PodSpec{Containers: []corev1.Container{{Name: "app", Image: image}}},
			}, metav1.CreateOptions{})
			return err
		})
	}
	return group.Wait()
}

func (a *admission) throughput() ([]row, error) {
	const rounds, pods, clients = 7, 2000, 16
	image := a.pinned(configured(a.image, "site"))
	rates := map[bool][]float64{}
	var calls float64
	for round := range 2 * rounds {
		// The order is idle, ours, ours, idle, ..., since the API server slows as pods pile up.
		ours := (round+1)/2%2 == 1
		if err := a.use(ours); err != nil {
			return nil, err
		}
		if err := a.create(200, clients, image); err != nil {
			return nil, err
		}
		before, err := a.calls()
		began := time.Now()
		if err = errors.Join(err, a.create(pods, clients, image)); err != nil {
			return nil, err
		}
		rates[ours] = append(rates[ours], pods/time.Since(began).Seconds())
		after, err := a.calls()
		if err != nil {
			return nil, err
		}
		calls += after - before
	}
	return []row{
		{work: "pod creation, known digest, 16 clients", value: median(rates[true]), unit: rate, baseline: "two idle webhooks", against: median(rates[false]), target: atLeast(0.85)},
		{work: "its registry and API server calls", value: calls, unit: count, target: atMost(0)},
		{work: "the webhook's peak memory", value: peakMemory(a.replica.PID()), unit: memory, target: atMost(128 << 20)},
	}, nil
}

// calls counts what the webhook has asked of the registry and the API server.
func (a *admission) calls() (float64, error) {
	a.relay.mu.Lock()
	toRegistry := a.relay.traffic.requests
	a.relay.mu.Unlock()
	toAPIServer, err := a.replica.Metric("rest_client_requests_total")
	if err == nil && toAPIServer == 0 {
		err = errors.New("the webhook does not count its API server calls")
	}
	return float64(toRegistry) + toAPIServer, err
}

// burst gives each image a repository of its own, so that nothing about it is cached.
func (a *admission) burst() (row, error) {
	blobs := map[int]float64{}
	if err := a.use(true); err != nil {
		return row{}, err
	}
	for _, pods := range []int{1, 500} {
		repository := fmt.Sprint("burst-", pods)
		if err := a.pushSigned(repository, a.image); err != nil {
			return row{}, err
		}
		a.relay.take()
		if err := a.create(pods, pods, a.relay.host+"/"+repository+":site"); err != nil {
			return row{}, err
		}
		blobs[pods] = float64(len(a.relay.take().blobs))
	}
	return row{work: "blob requests for 500 pods of one new image at once", value: blobs[500], unit: count, baseline: "one pod", against: blobs[1], target: atMost(1)}, nil
}
