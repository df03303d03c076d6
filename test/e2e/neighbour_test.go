package e2e

import (
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"

	admissionv1 "k8s.io/api/admission/v1"
	corev1 "k8s.io/api/core/v1"
)

// laterWebhook puts another mutating webhook after ours in the scene's
// namespace. It answers with one JSON patch operation, or none.
func (s *scene) laterWebhook(mutate func(*corev1.Pod) string) {
	s.Helper()
	const probe = "probe.invalid/app"
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var review admissionv1.AdmissionReview
		var pod corev1.Pod
		if json.NewDecoder(r.Body).Decode(&review) != nil || json.Unmarshal(review.Request.Object.Raw, &pod) != nil {
			http.Error(w, "not a review of a Pod", http.StatusBadRequest)
			return
		}
		review.Response = &admissionv1.AdmissionResponse{UID: review.Request.UID, Allowed: pod.Spec.Containers[0].Image != probe}
		if review.Response.Allowed {
			review.Response.Patch, review.Response.PatchType = []byte("["+mutate(&pod)+"]"), new(admissionv1.PatchTypeJSONPatch)
		}
		_ = json.NewEncoder(w).Encode(review)
	}))
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	name := "zz-" + s.namespace
	s.apply(fmt.Sprintf(`
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata: {name: %s}
webhooks:
  - name: later.example.com
    admissionReviewVersions: [v1]
    sideEffects: None
    reinvocationPolicy: IfNeeded
    namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: %s}}
    clientConfig: {url: %q, caBundle: %s}
    rules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
`, name, s.namespace, server.URL, base64.StdEncoding.EncodeToString(ca)))
	s.Cleanup(func() {
		must(s.kubectl("", "delete", "mutatingwebhookconfiguration", name))(s.T)
		server.Close()
	})
	eventually(s.T, func() error {
		if err := s.run(probe); err != nil {
			return wantText(err.Error(), `"later.example.com" denied`)
		}
		return errors.New("the later webhook is not called yet")
	})
}
