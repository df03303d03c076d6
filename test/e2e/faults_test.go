package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/mtss-oci/mtss-oci/internal/limits"
	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	"github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/test/e2e/cluster"
)

func TestRegistryFaultsDenyAndPass(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		fault  storetest.Options
		reason string
	}{
		"down":            {storetest.Options{Down: true}, "could not check"},
		"throttling":      {storetest.Options{Throttle: 1 << 20, RetryAfter: "3600"}, "429"},
		"wrong manifests": {storetest.Options{WrongManifests: true}, "digest"},
		"wrong blobs":     {storetest.Options{WrongBlobs: true}, "digest"},
	} {
		t.Run(name, func(t *testing.T) {
			s := parallelScene(t)
			s.policy(siteRule)
			s.registry.Set(func(o *storetest.Options) { *o = c.fault })
			s.deny(pinned(s.site, site), c.reason)
			s.deny(s.backdoor)
			s.registry.Set(func(o *storetest.Options) { *o = storetest.Options{} })
			eventually(t, func() error { return s.run(s.site) })
			s.deny(s.backdoor)
		})
	}
}

func TestBriefThrottlingIsWaitedOut(t *testing.T) {
	s := parallelScene(t)
	s.policy(siteRule)
	s.registry.Set(func(o *storetest.Options) { o.Throttle, o.RetryAfter = 1, "1" })
	s.admit(pinned(s.site, site))
}

// A verdict of the webhook, not the API server's timeout, shows that it answered in time.
func TestHangingRegistryStallsNoOther(t *testing.T) {
	stuck := parallelScene(t)
	healthy := newScene(t, storetest.Options{})
	stuck.policy(siteRule)
	healthy.policy(siteRule)
	stuck.registry.Set(func(o *storetest.Options) { o.Hang = true })
	stuck.registry.Reset()
	const requests = 20
	answers := make(chan error, requests)
	for i := range requests {
		go func() { answers <- stuck.run(pinned(fmt.Sprintf("%s/app%d", stuck.registry.Host, i), site)) }()
	}
	eventually(t, func() error {
		if stuck.registry.Counts().Requests == 0 {
			return errors.New("no request hangs yet")
		}
		return nil
	})
	healthy.admit(healthy.site)
	equal(t, len(answers), 0)
	for range requests {
		check(t, wantDenial(<-answers, "could not check"))
	}
}

func TestSlowLayerIsReadInTheBackground(t *testing.T) {
	s := parallelScene(t)
	s.policy(siteRule)
	layer := must(must(site.Layers())(t)[2].Digest())(t).String()
	release := make(chan struct{})
	s.registry.Set(func(o *storetest.Options) {
		o.Intercept = func(_ http.ResponseWriter, r *http.Request) bool {
			if strings.HasSuffix(r.URL.Path, layer) {
				select {
				case <-release:
				case <-r.Context().Done():
				}
			}
			return false
		}
	})
	s.registry.Reset()
	s.deny(pinned(s.site, site), "background")
	close(release)
	s.admit(pinned(s.site, site))
	downloads := slices.DeleteFunc(s.registry.Requests(), func(r storetest.Request) bool { return !strings.HasSuffix(r.Path, layer) })
	equal(t, len(downloads), 1)
}

func TestTagMovedBetweenTheWebhooks(t *testing.T) {
	s := parallelScene(t)
	s.policy(siteRule)
	s.laterWebhook(func(*corev1.Pod) string {
		for tag, image := range map[string]remote.Taggable{s.site: backdoor, s.backdoor: site} {
			if err := remote.Tag(testimage.Must(name.NewTag(tag)), image); err != nil {
				t.Error(err)
			}
		}
		return ""
	})
	equal(t, s.admit(s.site), pinned(s.site, site))
	s.deny(s.site, "file:/usr/bin/app")
	s.push("app:backdoor", backdoor)
	s.deny(s.backdoor, "file:/usr/bin/app")
}

func TestMalformedAndOversizedReviews(t *testing.T) {
	s := parallelScene(t)
	s.policy(siteRule)
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: trusting(certificates(t).Data["ca.crt"])}}
	defer client.CloseIdleConnections()
	const start = `{"kind":"AdmissionReview","apiVersion":"admission.k8s.io/v1","request":{"uid":"00000000-0000-0000-0000-000000000000"`
	padding := strings.Repeat(" ", int(limits.ReviewBytes.Max))
	for body, want := range map[string]string{
		"":                           "400",
		start:                        "400",
		strings.Repeat("[", 100_000): "400",
		padding + "{}":               "413",
		start + padding + "}}":       "past the limit",
		start + `,"operation":"CREATE","kind":{"kind":"Pod"},"object":{"spec":7}}}`: `"allowed":false`,
	} {
		response, err := client.Post("https://"+deploy(t, settings{}).Address+"/validate", "application/json", strings.NewReader(body))
		check(t, err)
		answer := response.Status + string(must(io.ReadAll(response.Body))(t))
		check(t, errors.Join(response.Body.Close(), wantText(answer, want)))
		equal(t, strings.Contains(answer, `"allowed":true`), false)
	}
	s.admit(s.site)
}

func TestAPIServerRestart(t *testing.T) {
	replica := deploy(t, settings{})
	s := newScene(t, storetest.Options{})
	s.apply("---\n{apiVersion: v1, kind: Secret, metadata: {name: vendor}, stringData: {mtss.pub: " + s.vendor.quoted + "}}")
	s.policy(siteRule, "signers: [{secretRef: {name: vendor, namespace: "+s.namespace+"}}]")
	load := s.startLoad()
	check(t, kube.RestartAPIServer(func() {
		eventually(t, func() error { return wantText(replica.Log(), "Could not refresh a key") })
		check(t, replica.Ready())
	}))
	load.stop()
	s.policy()
	s.deny(s.site, "env:LOG_LEVEL")
}

func TestOneOfTwoReplicasKilled(t *testing.T) {
	leader := deploy(t, settings{})
	s := newScene(t, storetest.Options{})
	s.policy(siteRule)
	survivor := startReplicas(t, 1)[0]
	load := s.startLoad()
	leader.Kill()
	running.replicas = []*cluster.Replica{survivor}
	// Only the requests that were under way may fail.
	if failures := load.stop(); failures > 2*loadWorkers {
		t.Errorf("%d rounds failed", failures)
	}
	// The survivor follows a policy at once, and writes its status when the Lease runs out.
	s.writePolicy(clusterKind)
	eventually(t, func() error { return wantDenial(s.run(s.site), "env:LOG_LEVEL") })
	s.awaitReady(clusterKind, metav1.ConditionTrue, "")
}
