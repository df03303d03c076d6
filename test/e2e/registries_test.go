package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"

	"github.com/mtss-oci/mtss-oci/internal/store/storetest"
	"github.com/mtss-oci/mtss-oci/test/e2e/cluster"
)

func (s *scene) requirePassword(password string) {
	s.registry.Set(func(o *storetest.Options) { o.Auth, o.Username, o.Password = storetest.Token, "user", password })
}

func (s *scene) pullSecret(namespace, name, password string) {
	s.Helper()
	config := fmt.Sprintf(`{"auths": {%q: {"username": "user", "password": %q}}}`, s.registry.Host, password)
	must(kube.Kubectl(fmt.Sprintf("---\n{apiVersion: v1, kind: Secret, type: kubernetes.io/dockerconfigjson, metadata: {namespace: %s, name: %s}, stringData: {.dockerconfigjson: %s}}",
		namespace, name, quote(config)), "apply", "-f", "-"))(s.T)
}

func (s *scene) runWith(image string, pullSecrets ...string) error {
	pod := podOf(image)
	for _, name := range pullSecrets {
		pod.Spec.ImagePullSecrets = append(pod.Spec.ImagePullSecrets, corev1.LocalObjectReference{Name: name})
	}
	_, err := s.create(pod)
	return err
}

func TestPullSecrets(t *testing.T) {
	s := parallelScene(t)
	s.policy(siteRule)
	s.requirePassword("right")
	s.deny(s.site, "401")
	check(t, wantDenial(s.runWith(s.site, "pull"), "401", `pull secret "pull" does not exist`))
	s.pullSecret(s.namespace, "pull", "wrong")
	check(t, wantDenial(s.runWith(s.site, "pull"), "401"))
	s.pullSecret(s.namespace, "pull", "right")
	check(t, s.runWith(s.site, "pull"))

	s.pullSecret(s.namespace, "stale", "wrong")
	check(t, s.runWith(s.site, "missing", "stale", "pull"))
	check(t, wantDenial(s.runWith(s.backdoor, "stale", "pull"), "file:/usr/bin/app"))

	s.apply("---\n{apiVersion: v1, kind: ServiceAccount, metadata: {name: app}, imagePullSecrets: [{name: pull}]}")
	pod := podOf(s.site)
	pod.Spec.ServiceAccountName = "app"
	must(s.create(pod))(t)
}

func TestCacheTellsAStrangerNothing(t *testing.T) {
	s := parallelScene(t)
	s.policy(siteRule)
	s.requirePassword("right")
	s.pullSecret(s.namespace, "pull", "right")
	check(t, s.runWith(pinned(s.site, site), "pull"))
	check(t, wantDenial(s.runWith(pinned(s.backdoor, backdoor), "pull"), "file:/usr/bin/app"))

	s.namespace = newNamespace(t)
	for _, image := range []string{pinned(s.site, site), pinned(s.backdoor, backdoor)} {
		err := s.runWith(image, "pull")
		check(t, wantDenial(err, "401"))
		equal(t, strings.Contains(err.Error(), "file:"), false)
	}
}

func TestWebhooksOwnCredentialsServeOnlyClusterPolicies(t *testing.T) {
	replica := deploy(t, settings{values: "registries: {pullSecrets: [shared]}"})
	s, public := newScene(t, storetest.Options{}), newScene(t, storetest.Options{})
	s.requirePassword("right")
	s.pullSecret(cluster.Namespace, "shared", "right")
	s.policy(siteRule)
	s.admit(s.site)

	err := s.run(s.backdoor)
	check(t, wantDenial(err, "the details are in the webhook's log"))
	equal(t, strings.Contains(err.Error()+s.awaitEvents("ImageDenied"), "/usr/bin/app"), false)
	check(t, wantText(replica.Log(), "file:/usr/bin/app"))
	s.pullSecret(s.namespace, "pull", "right")
	check(t, wantDenial(s.runWith(s.backdoor, "pull"), "file:/usr/bin/app"))

	// A tenant's policy reaches the private registry by no route.
	s.deletePolicy(clusterKind)
	eventually(t, func() error { return s.run(s.backdoor) })
	s.registry.Reset()
	trusted := "signers: [{publicKey: " + s.vendor.quoted + "}]"
	for _, route := range []string{"images: ['**']", "signatureRepositories: [" + s.registry.Host + "/app]", "originals: ['" + s.original + "']"} {
		public.writePolicy(namespacedKind, siteRule, trusted, route)
		public.awaitReady(namespacedKind, metav1.ConditionTrue, "")
		if strings.HasPrefix(route, "images") {
			public.deny(pinned(s.site, site), "401")
		}
		public.deny(public.site)
	}
	for _, request := range s.registry.Requests() {
		equal(t, request.Status, http.StatusUnauthorized)
	}
	public.policy(siteRule, trusted, "signatureRepositories: ["+s.registry.Host+"/app]")
	public.deletePolicy(namespacedKind)
	eventually(t, func() error { return public.run(public.site) })

	deploy(t, settings{values: "registries: {pullSecrets: [shared], discloseDetails: true}"})
	s.policy(siteRule)
	s.deny(s.backdoor, "file:/usr/bin/app")
}

func TestPrivateCAMirrorAndProxy(t *testing.T) {
	deploy(t, settings{})
	mirror, behindProxy := newScene(t, storetest.Options{TLS: true, Referrers: true}), newScene(t, storetest.Options{})
	mirror.policy(siteRule)
	mirror.deny(mirror.site, "certificate")

	forward := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.Out.URL.Host = behindProxy.registry.Host }}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodConnect || r.Host != "registry.invalid" {
			http.Error(w, "not through this proxy", http.StatusForbidden)
			return
		}
		forward.ServeHTTP(w, r)
	}))
	defer proxy.Close()
	deploy(t, settings{values: fmt.Sprintf(`
registries: {caBundle: %s, mirrors: {docker.io/library: %q}, plainHTTP: [registry.invalid]}
proxy: {httpProxy: %[3]q, httpsProxy: %[3]q}`, quote(string(mirror.registry.CA())), mirror.registry.Host, proxy.URL)})
	mirror.admit(mirror.site)

	mirror.policy(siteRule, "images: [app]")
	for _, repository := range []string{"app", "library/app", "docker.io/app", "index.docker.io/library/app", "DOCKER.io:443/library/app"} {
		equal(t, mirror.admit(repository+":site"), pinned(repository+":site", site))
		mirror.deny(repository+":backdoor", "file:/usr/bin/app")
	}
	behindProxy.policy(siteRule, "images: [registry.invalid/**]")
	behindProxy.admit("registry.invalid/app:site")
	behindProxy.deny("registry.invalid/app:backdoor", "file:/usr/bin/app")
}
