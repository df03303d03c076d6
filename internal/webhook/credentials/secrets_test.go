package credentials

import (
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
)

func dockerSecret(config string) *corev1.Secret {
	return &corev1.Secret{Type: corev1.SecretTypeDockerConfigJson, Data: map[string][]byte{corev1.DockerConfigJsonKey: []byte(config)}}
}

func TestPullSecretGoesOnlyToItsOwnHost(t *testing.T) {
	for _, c := range []struct {
		filedUnder, repository string
		want                   bool
	}{
		{"https://index.docker.io/v1/", "docker.io/library/nginx", true},
		{"docker.io", "docker.io/library/nginx", true},
		{"docker.io", "example.com/library/nginx", false},
		{"*.example.com", "eu.example.com/app", true},
		{"example.com/team", "example.com/team/app", true},
		{"example.com/team", "example.com/other/app", false},
		{"example.com", "example.com:5000/app", false},
		{"example.com", "example.com.example.org/app", false},
	} {
		secret := parsePullSecret(t.Context(), dockerSecret(`{"auths": {"`+c.filedUnder+`": {"username": "u", "password": "p"}}}`))
		if got := password(t, secret.keychain, c.repository) == "p"; got != c.want {
			t.Errorf("a login for %s is used for %s: %t", c.filedUnder, c.repository, got)
		}
	}
}

func TestUnusablePullSecretIsNamedButNeverQuoted(t *testing.T) {
	for want, secret := range map[string]*corev1.Secret{
		"is not of type":               {Type: corev1.SecretTypeOpaque, Data: dockerSecret(`{"auths": {}}`).Data},
		"is not a valid Docker config": dockerSecret(`{"auths": {"hunter2 %": {}}}`),
		"is past the limit":            dockerSecret(strings.Repeat("hunter2", 10_000)),
	} {
		got := parsePullSecret(t.Context(), secret)
		if got.keychain != nil || !strings.HasPrefix(got.problem, want) || strings.Contains(got.problem, "hunter2") {
			t.Errorf("got %+v, want %q", got, want)
		}
	}
}
