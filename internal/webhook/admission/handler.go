// Package admission serves the two webhooks. /mutate pins a Pod's tags and
// never refuses; /validate alone decides, on the final object.
package admission

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/go-logr/logr"
	admissionv1 "k8s.io/api/admission/v1"
	"k8s.io/client-go/tools/record"

	"github.com/mtss-oci/mtss-oci/internal/gate"
	"github.com/mtss-oci/mtss-oci/internal/store"
	"github.com/mtss-oci/mtss-oci/internal/text"
	"github.com/mtss-oci/mtss-oci/internal/webhook/credentials"
)

// A Handler answers admission reviews. Its fields must not change once it serves.
type Handler struct {
	Gate *gate.Gate
	// Policies returns the policies that may apply to these images in a namespace.
	Policies        func(ctx context.Context, namespace string, images []gate.Image) ([]*gate.Policy, error)
	NamespaceLabels func(ctx context.Context, namespace string) (map[string]string, error)
	Credentials     *credentials.Source
	// DiscloseDetails tells a tenant why an image is denied even if only the
	// webhook's own credentials can read it.
	DiscloseDetails bool
	// Events may be nil.
	Events  record.EventRecorder
	Metrics *Metrics
	Log     logr.Logger
}

// Mutate serves /mutate.
func (h *Handler) Mutate() http.Handler {
	return &endpoint{h, "mutate", h.mutate, func(error) *response { return allow() }}
}

// Validate serves /validate.
func (h *Handler) Validate() http.Handler { return &endpoint{h, "validate", h.validate, cannotJudge} }

func cannotJudge(err error) *response {
	return deny("mtss-oci could not judge the request: " + text.Clip(err.Error(), 1000))
}

// workloads returns the images that a request adds, and those that were there before.
func (r *request) workloads() (added, old gate.Workload, err error) {
	switch r.Operation {
	case admissionv1.Create, admissionv1.Update:
	case admissionv1.Delete, admissionv1.Connect:
		return added, old, nil
	default:
		return added, old, fmt.Errorf("unknown operation %q", r.Operation)
	}
	if absent(r.Object) {
		return added, old, errors.New("it has no object")
	}
	if added, err = gate.ParseWorkload(r.Kind.Group, r.Kind.Kind, r.Object); errors.Is(err, gate.ErrNotWorkload) {
		return added, old, fmt.Errorf("kind %s is %w; remove it from the webhook's rules", r.Kind.Kind, err)
	}
	if err != nil || r.Operation == admissionv1.Create || absent(r.OldObject) {
		return added, old, err
	}
	old, err = gate.ParseWorkload(r.Kind.Group, r.Kind.Kind, r.OldObject)
	return added.Since(old), old, err
}

func absent(object []byte) bool { return len(object) == 0 || string(object) == "null" }

// prepare gathers what the gate needs to judge a workload.
func (h *Handler) prepare(ctx context.Context, namespace string, workload gate.Workload) (gate.Request, *credentials.Access, error) {
	policies, err := h.Policies(ctx, namespace, workload.Images)
	access := h.Credentials.For(namespace, workload.ServiceAccount, workload.PullSecrets)
	return gate.Request{
		Workload: workload, Namespace: namespace, Policies: policies,
		NamespaceLabels: func(ctx context.Context) (map[string]string, error) { return h.NamespaceLabels(ctx, namespace) },
		Open: func(ctx context.Context, policy *gate.Policy, repository string) (store.Repository, error) {
			// A tenant writes a namespaced policy, so it never gets the webhook's credentials.
			return access.Open(ctx, repository, policy.Namespace == "")
		},
	}, access, err
}
