//go:build soak

package e2e

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	"github.com/mtss-oci/mtss-oci/internal/testimage"
	"github.com/mtss-oci/mtss-oci/test/e2e/cluster"
)

var (
	soakImages   = flag.Int("soak-images", 10_000, "distinct images to admit or deny")
	soakDuration = flag.Duration("soak-duration", 20*time.Minute, "time to spread them over")
)

// TestSoak derives distinct images from 20 signed ones of 1,000 files each, and
// runs each as a Pod. Every tenth has a forbidden change.
func TestSoak(t *testing.T) {
	const originals, files, samples, mebibyte = 20, 1000, 40, 1 << 20
	replica := deploy(t, settings{})
	s := newScene(t, storetest.Options{})
	s.policy(siteRule)
	signed := make([]v1.Image, originals)
	for i := range signed {
		entries := []testimage.Entry{testimage.Dir("opt")}
		for n := range files {
			entries = append(entries, testimage.File(fmt.Sprintf("opt/file-%d", n), fmt.Sprint(i, n)))
		}
		signed[i] = testimage.Append(testimage.App(fmt.Sprint("soak ", i)), testimage.Layer(entries...))
		s.sign(s.vendor, s.push(fmt.Sprintf("app%d:signed", i), signed[i]))
	}

	var resident []float64
	start := time.Now()
	for n := range *soakImages {
		time.Sleep(time.Until(start.Add(*soakDuration / time.Duration(*soakImages) * time.Duration(n))))
		added := testimage.File("etc/app/site.yaml", fmt.Sprint("site: ", n))
		if n%10 == 0 {
			added = testimage.Executable("usr/bin/app", fmt.Sprint("backdoor ", n))
		}
		image := testimage.SetEnv(testimage.Append(signed[n%originals], testimage.Layer(added)), "LOG_ID", fmt.Sprint(n))
		// Pushed by digest, or the registry's tag list would be what grows.
		reference := s.push(pinned(fmt.Sprint("app", n%originals), image), image)
		if n%10 == 0 {
			s.deny(reference, "file:/usr/bin/app")
		} else {
			s.admit(reference)
		}
		if (n+1)%max(*soakImages/samples, 1) == 0 {
			s.registry.Reset()
			resident = append(resident, must(replica.Metric("process_resident_memory_bytes"))(t)/mebibyte)
			t.Logf("%6s %6d images  resident %4.0f MiB  cache %4.1f MiB  goroutines %.0f", time.Since(start).Round(time.Second), n+1,
				resident[len(resident)-1], must(replica.Metric("mtss_cache_bytes"))(t)/mebibyte, must(replica.Metric("go_goroutines"))(t))
		}
	}

	deployment := must(kube.Client.AppsV1().Deployments(cluster.Namespace).Get(t.Context(), cluster.Name, metav1.GetOptions{}))(t)
	limit := float64(deployment.Spec.Template.Spec.Containers[0].Resources.Limits.Memory().Value() / mebibyte)
	quarter := len(resident) / 4
	before, last := slices.Max(resident[:3*quarter]), slices.Max(resident[3*quarter:])
	t.Logf("peak %.0f MiB in the first three quarters, %.0f MiB in the last; the limit is %.0f MiB", before, last, limit)
	if last > 1.05*before || max(before, last) > limit {
		t.Error("memory has not levelled off under the limit")
	}
	equal(t, strings.Contains(replica.Log(), `"level":"ERROR"`), false)
}
