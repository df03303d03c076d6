package policies

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"k8s.io/apimachinery/pkg/api/meta"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	toolscache "k8s.io/client-go/tools/cache"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	strictjson "sigs.k8s.io/json"

	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

// Watch fills the set from both kinds once informers has started. The objects
// stay untyped, so that one which cannot be decoded does not stop the rest.
func (s *Set) Watch(ctx context.Context, informers cache.Informers) error {
	handler := toolscache.ResourceEventHandlerFuncs{
		AddFunc:    func(object any) { s.put(ctx, object.(*unstructured.Unstructured)) },
		UpdateFunc: func(_, object any) { s.put(ctx, object.(*unstructured.Unstructured)) },
		DeleteFunc: func(object any) {
			if name, err := toolscache.DeletionHandlingObjectToName(object); err == nil {
				s.remove(name.Namespace, name.Name)
			}
		},
	}
	var delivered []toolscache.InformerSynced
	for _, kind := range []string{"ClusterModificationPolicy", "ModificationPolicy"} {
		object := &unstructured.Unstructured{}
		object.SetGroupVersionKind(schema.GroupVersionKind{Group: policy.Group, Version: policy.Version, Kind: kind})
		informer, err := informers.GetInformer(ctx, object)
		if meta.IsNoMatchError(err) {
			return fmt.Errorf("the cluster has no %s kind: install the CRDs with kubectl apply -k config/crd", kind)
		}
		if err != nil {
			return fmt.Errorf("watching %s: %w", kind, err)
		}
		registration, err := informer.AddEventHandler(handler)
		if err != nil {
			return err
		}
		delivered = append(delivered, registration.HasSynced)
	}
	go func() {
		if toolscache.WaitForCacheSync(ctx.Done(), delivered...) {
			close(s.synced)
		}
	}()
	return nil
}

// Synced is closed once every policy that existed at the start is in the set.
func (s *Set) Synced() <-chan struct{} { return s.synced }

// decodeSpec refuses an unknown field, which may be a newer version's
// restriction. With an error, it still returns what it can tell of the scope.
func decodeSpec(object *unstructured.Unstructured) (policy.Spec, error) {
	raw, err := json.Marshal(object.Object["spec"])
	if err != nil {
		return policy.Spec{}, err
	}
	var spec policy.Spec
	unknown, err := strictjson.UnmarshalStrict(raw, &spec)
	if err != nil {
		return scopeOf(object), fmt.Errorf("the spec cannot be read: %w", err)
	}
	if len(unknown) > 0 {
		return spec, fmt.Errorf("%w; the CRDs may be newer than the webhook", errors.Join(unknown...))
	}
	return spec, nil
}

// scopeOf leaves out a field of the wrong type, which widens the scope.
func scopeOf(object *unstructured.Unstructured) policy.Spec {
	images, _, _ := unstructured.NestedStringSlice(object.Object, "spec", "images")
	excluded, _, _ := unstructured.NestedStringSlice(object.Object, "spec", "excludeImages")
	mode, _, _ := unstructured.NestedString(object.Object, "spec", "mode")
	return policy.Spec{Images: images, ExcludeImages: excluded, Mode: policy.Mode(mode)}
}
