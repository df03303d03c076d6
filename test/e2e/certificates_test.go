package e2e

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"sync"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	"github.com/mtss-oci/mtss-oci/test/e2e/cluster"
)

func certificates(t *testing.T) *corev1.Secret {
	t.Helper()
	return must(kube.Client.CoreV1().Secrets(cluster.Namespace).Get(t.Context(), cluster.Name+"-tls", metav1.GetOptions{}))(t)
}

// awaitServed waits until each replica serves the Secret's certificate, and that is not old.
func awaitServed(t *testing.T, old []byte, replicas ...*cluster.Replica) []byte {
	t.Helper()
	var current []byte
	eventually(t, func() error {
		data := certificates(t).Data
		if current = data["tls.crt"]; bytes.Equal(current, old) {
			return errors.New("the certificate is not renewed")
		}
		return shakeHands(current, replicas)
	})
	return current
}

func trusting(pem []byte) *tls.Config {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(pem)
	return &tls.Config{RootCAs: roots, ServerName: cluster.Name + "." + cluster.Namespace + ".svc"}
}

func shakeHands(trusted []byte, replicas []*cluster.Replica) error {
	for _, replica := range replicas {
		connection, err := tls.Dial("tcp", replica.Address, trusting(trusted))
		if err != nil {
			return err
		}
		_ = connection.Close()
	}
	return nil
}

// keepShakingHands connects again and again with a caBundle that is a little
// old. The API server keeps its connections, so it alone would miss a bad moment.
func keepShakingHands(t *testing.T, replicas []*cluster.Replica) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var group sync.WaitGroup
	group.Go(func() {
		for ctx.Err() == nil {
			configuration, err := kube.Client.AdmissionregistrationV1().ValidatingWebhookConfigurations().Get(t.Context(), cluster.Name, metav1.GetOptions{})
			time.Sleep(100 * time.Millisecond)
			if err == nil {
				err = shakeHands(configuration.Webhooks[0].ClientConfig.CABundle, replicas)
			}
			if err != nil {
				t.Error(err)
			}
		}
	})
	return func() {
		cancel()
		group.Wait()
	}
}

func TestCertificateRotationAndDrainUnderLoad(t *testing.T) {
	deploy(t, settings{})
	s := newScene(t, storetest.Options{})
	s.policy(siteRule)
	check(t, stopReplicas())
	helmUpgrade(t, "{certificates: {lifetime: 12s}, shutdownDelaySeconds: 1}")
	empty := func() {
		must(kube.Kubectl("", "--namespace", cluster.Namespace, "patch", "secret", cluster.Name+"-tls", "--patch", `{"data": null}`))(t)
	}
	empty()
	replicas := startReplicas(t, 2)
	awaitWebhooks(t)
	served := awaitServed(t, nil, replicas...)

	load := s.startLoad()
	stopHandshakes := keepShakingHands(t, replicas)
	defer stopHandshakes()
	served = awaitServed(t, served, replicas...)
	oldCA := certificates(t).Data["ca.crt"]
	empty()
	awaitServed(t, served, replicas...)
	equal(t, bytes.Equal(certificates(t).Data["ca.crt"], oldCA), false)
	load.awaitProgress()
	stopHandshakes()

	check(t, replicas[0].Stop())
	equal(t, load.stop(), 0)
}
