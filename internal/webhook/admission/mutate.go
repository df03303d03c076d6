package admission

import (
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	admissionv1 "k8s.io/api/admission/v1"

	"github.com/mtss-oci/mtss-oci/internal/gate"
	"github.com/mtss-oci/mtss-oci/internal/store"
)

// mutate leaves alone whatever it cannot pin. /validate then meets the same
// fault, and denies with its cause.
func (h *Handler) mutate(ctx context.Context, review *request) *response {
	added, old, err := review.workloads()
	added.Images = slices.DeleteFunc(added.Images, func(image gate.Image) bool { return strings.Contains(image.Reference, "@") })
	if err != nil || !added.Pod || len(added.Images) == 0 {
		return allow()
	}
	request, _, err := h.prepare(ctx, review.Namespace, added)
	if err != nil {
		return allow()
	}
	var pins []gate.Pin
	request.Workload.Images = slices.DeleteFunc(slices.Clone(added.Images), func(image gate.Image) bool {
		earlier, ok := earlierPin(image, old)
		if ok = ok && h.enforced(ctx, request, image); ok {
			pins = append(pins, gate.Pin{Path: image.Path, Reference: earlier})
		}
		return ok
	})
	return patch(append(pins, h.Gate.Pins(ctx, request)...))
}

// earlierPin finds the pin that an update takes off again, as kubectl apply does
// with an unchanged manifest. Putting it back keeps that update a no-op.
func earlierPin(image gate.Image, old gate.Workload) (string, bool) {
	for _, before := range old.Images {
		if before.Kind == image.Kind && before.Name == image.Name && strings.HasPrefix(before.Reference, image.Reference+"@") {
			return before.Reference, true
		}
	}
	return "", false
}

// enforced reports, without the registry, whether the gate would pin an image.
func (h *Handler) enforced(ctx context.Context, request gate.Request, image gate.Image) bool {
	var asked atomic.Bool
	request.Workload.Images = []gate.Image{image}
	request.Open = func(context.Context, *gate.Policy, string) (store.Repository, error) {
		asked.Store(true)
		return nil, errors.ErrUnsupported
	}
	h.Gate.Pins(ctx, request)
	return asked.Load()
}

func patch(pins []gate.Pin) *response {
	if len(pins) == 0 {
		return allow()
	}
	type operation struct {
		Op    string `json:"op"`
		Path  string `json:"path"`
		Value string `json:"value"`
	}
	operations := make([]operation, len(pins))
	for i, pin := range pins {
		operations[i] = operation{"replace", pin.Path, pin.Reference}
	}
	raw, _ := json.Marshal(operations) // Strings always encode.
	return &response{Allowed: true, Patch: raw, PatchType: new(admissionv1.PatchTypeJSONPatch)}
}
