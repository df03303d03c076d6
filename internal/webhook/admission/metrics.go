package admission

import (
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/mtss-oci/mtss-oci/internal/gate"
)

// Metrics counts reviews and verdicts. No label takes its value from a request,
// so the number of series is fixed.
type Metrics struct {
	requests, verdicts *prometheus.CounterVec
	duration           *prometheus.HistogramVec
}

// NewMetrics registers the metrics, unless registerer is nil.
func NewMetrics(registerer prometheus.Registerer) *Metrics {
	factory := promauto.With(registerer)
	return &Metrics{
		requests: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "mtss_admission_requests_total", Help: "Admission reviews, by webhook and outcome.",
		}, []string{"webhook", "outcome"}),
		verdicts: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "mtss_image_verdicts_total", Help: "Verdicts of one policy on one image.",
		}, []string{"mode", "status", "allowed"}),
		duration: factory.NewHistogramVec(prometheus.HistogramOpts{
			Name: "mtss_admission_duration_seconds", Help: "Time taken to answer a review.",
			Buckets: []float64{.0005, .001, .005, .025, .1, .5, 1, 2.5, 5, 10, 30},
		}, []string{"webhook"}),
	}
}

func (m *Metrics) request(webhook, outcome string, start time.Time) {
	m.requests.WithLabelValues(webhook, outcome).Inc()
	m.duration.WithLabelValues(webhook).Observe(time.Since(start).Seconds())
}

func (m *Metrics) findings(result gate.Result) {
	for i := range result.Findings {
		f := &result.Findings[i]
		m.verdicts.WithLabelValues(string(f.Mode), statusOf(f), strconv.FormatBool(f.Allowed())).Inc()
	}
}
