//go:build system

package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/mtss-oci/mtss-oci/internal/limits"
	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	"github.com/mtss-oci/mtss-oci/internal/testimage"
)

// Both images are within every limit, and comparing either takes more than the chart allows.
func TestCrowdedImagesStayWithinTheMemoryLimit(t *testing.T) {
	const limit = 512 << 20
	replica := deploy(t, settings{})
	s := newScene(t, storetest.Options{})
	s.policy(siteRule)
	entries := int(limits.Entries.Max) * 9 / 10
	for tag, depth := range map[string]int{"files": 0, "implied-directories": 99} {
		files := make([]testimage.Entry, entries/(depth+1))
		for n := range files {
			files[n] = testimage.File(fmt.Sprintf("opt/%s%d%s", strings.Repeat("x", 60), n, strings.Repeat("/d", depth)), "")
		}
		image := s.push("app:"+tag, testimage.Append(original, testimage.Layer(files...)))
		eventually(t, func() error { return wantDenial(s.run(image), "short of memory", "raise its memory limit") })
		s.admit(s.original)
	}
	eventually(t, func() error { return s.run(s.site) })

	status := must(os.ReadFile(fmt.Sprintf("/proc/%d/status", replica.PID())))(t)
	peak := must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status)[1])))(t) << 10
	if t.Logf("the peak was %d MiB", peak>>20); peak > limit {
		t.Error("that is past the limit")
	}
}
