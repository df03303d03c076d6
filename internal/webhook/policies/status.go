package policies

import (
	"context"
	"encoding/json"
	"strings"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/workqueue"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/mtss-oci/mtss-oci/internal/text"
	"github.com/mtss-oci/mtss-oci/pkg/policy"
)

// WriteStatuses keeps every policy's Ready condition true to the set until ctx
// ends. One replica at a time should run it.
func (s *Set) WriteStatuses(ctx context.Context, writer client.StatusWriter) {
	queue := workqueue.NewTypedRateLimitingQueue(workqueue.DefaultTypedControllerRateLimiter[types.NamespacedName]())
	s.mutex.Lock()
	s.statuses = queue
	for namespace, entries := range s.entries {
		for name := range entries {
			s.queueStatus(namespace, name)
		}
	}
	s.mutex.Unlock()
	// A queue that is shut down ignores what is added to it.
	context.AfterFunc(ctx, queue.ShutDown)

	for {
		key, done := queue.Get()
		if done || ctx.Err() != nil {
			return
		}
		// After a conflict, the newer object is on its way and queues itself.
		if err := s.writeStatus(ctx, writer, key); client.IgnoreNotFound(err) == nil || apierrors.IsConflict(err) {
			queue.Forget(key)
		} else {
			s.log.Error(err, "Could not write the policy's status", "policy", key.Name, "namespace", key.Namespace)
			queue.AddRateLimited(key)
		}
		queue.Done(key)
	}
}

func (s *Set) queueStatus(namespace, name string) {
	if s.statuses != nil {
		s.statuses.Add(types.NamespacedName{Namespace: namespace, Name: name})
	}
}

func (s *Set) writeStatus(ctx context.Context, writer client.StatusWriter, key types.NamespacedName) error {
	s.mutex.RLock()
	var e entry
	if current := s.entries[key.Namespace][key.Name]; current != nil {
		e = *current
	}
	s.mutex.RUnlock()
	if e.policy == nil || loading(e.policy) {
		return nil
	}

	var patch struct {
		Metadata struct {
			ResourceVersion string `json:"resourceVersion"`
		} `json:"metadata"`
		Status policy.Status `json:"status"`
	}
	patch.Metadata.ResourceVersion = e.object.GetResourceVersion()
	status := &patch.Status
	if old, ok := e.object.Object["status"].(map[string]any); ok && runtime.DefaultUnstructuredConverter.FromUnstructured(old, status) != nil {
		*status = policy.Status{}
	}
	generation := e.object.GetGeneration()
	if !meta.SetStatusCondition(&status.Conditions, readyCondition(e.policy.Err, generation)) && status.ObservedGeneration == generation {
		return nil
	}
	status.ObservedGeneration = generation
	raw, err := json.Marshal(patch)
	if err != nil {
		return err
	}
	return writer.Patch(ctx, e.object.DeepCopy(), client.RawPatch(types.MergePatchType, raw))
}

func readyCondition(problem error, generation int64) metav1.Condition {
	condition := metav1.Condition{
		Type: policy.ConditionReady, ObservedGeneration: generation,
		Status: metav1.ConditionTrue, Reason: "Loaded", Message: "the policy and its keys are loaded",
	}
	if problem != nil {
		condition.Status, condition.Reason = metav1.ConditionFalse, "Broken"
		condition.Message = text.Clip(strings.ReplaceAll(problem.Error(), "\n", "; "), 2000)
	}
	return condition
}
