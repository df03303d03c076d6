package credentials

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-logr/logr/testr"
	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
)

func TestCloudHostsMatchStrictly(t *testing.T) {
	for host, want := range map[string]string{
		"123456789012.dkr.ecr.eu-west-1.amazonaws.com":          "ecr",
		"123456789012.dkr.ecr-fips.us-gov-west-1.amazonaws.com": "ecr",
		"123456789012.dkr.ecr.cn-north-1.amazonaws.com.cn":      "ecr",
		"123456789012.dkr-ecr.eu-west-1.on.aws":                 "ecr",
		"gcr.io":                                                "gcp",
		"eu.gcr.io":                                             "gcp",
		"europe-west1-docker.pkg.dev":                           "gcp",
		"team.azurecr.io":                                       "azure",

		"123456789012.dkr.ecr.eu-west-1.amazonaws.com.example.com": "",
		"123456789012.dkr.ecr.s3.amazonaws.com":                    "",
		"123456789012.dkr.ecr.s3-us-west-2.amazonaws.com":          "",
		"notgcr.io":                   "",
		"gcr.io.example.com":          "",
		"gcr.io:5000":                 "",
		"team.azurecr.io.example.com": "",
		"team-azurecr.io":             "",
		"team.azurecr.io\n":           "",
	} {
		for name, provider := range providers {
			if got := provider.hosts.MatchString(host); got != (name == want) {
				t.Errorf("%s claims %q: %t", name, host, got)
			}
		}
	}
}

// standIn speaks the three clouds' token protocols.
func standIn(calls *atomic.Int32) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		w.Header().Set("Content-Type", "application/json")
		var answer string
		switch {
		case strings.HasSuffix(r.Header.Get("X-Amz-Target"), ".GetAuthorizationToken") && strings.Contains(r.Header.Get("Authorization"), "/eu-west-1/ecr/"):
			token := base64.StdEncoding.EncodeToString([]byte("AWS:ecr-password"))
			answer = fmt.Sprintf(`{"authorizationData": [{"authorizationToken": %q, "expiresAt": %d}]}`, token, time.Now().Add(time.Hour).Unix())
		case r.URL.Path == "/google/token" && r.FormValue("refresh_token") == "google-identity":
			answer = `{"access_token": "gcp-password", "expires_in": 3600}`
		case strings.HasSuffix(r.URL.Path, "/discovery/instance"):
			answer = `{"tenant_discovery_endpoint": "https://login.example.com/tenant/v2.0/.well-known/openid-configuration"}`
		case strings.HasSuffix(r.URL.Path, "/openid-configuration"):
			answer = `{"issuer": "https://login.example.com/tenant/v2.0", "authorization_endpoint": "https://login.example.com/tenant/authorize", "token_endpoint": "https://login.example.com/tenant/token"}`
		case r.URL.Path == "/tenant/token" && r.FormValue("client_assertion") == "azure-identity" && strings.Contains(r.FormValue("scope"), "containerregistry"):
			answer = `{"access_token": "entra-token", "expires_in": 3600}`
		case r.Host == "team.azurecr.io" && r.URL.Path == "/oauth2/exchange" && r.FormValue("access_token") == "entra-token":
			answer = `{"refresh_token": "azure-password"}`
		default:
			w.WriteHeader(http.StatusForbidden)
		}
		_, _ = w.Write([]byte(answer))
	}
}

func TestCloudKeychainsLogInOnceAndOnlyForTheirHosts(t *testing.T) {
	var calls atomic.Int32
	plain, secure := httptest.NewServer(standIn(&calls)), httptest.NewTLSServer(standIn(&calls))
	defer plain.Close()
	defer secure.Close()
	// Whatever host is asked for, this client reaches only the stand-in.
	client := &http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", secure.Listener.Addr().String())
		},
		TLSClientConfig: &tls.Config{RootCAs: secure.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs, ServerName: "example.com"},
	}}
	file := func(content string) string {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	for variable, value := range map[string]string{
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_ENDPOINT_URL_ECR": plain.URL, "AWS_PROFILE": "",
		"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": "secret",
		"AWS_CONFIG_FILE": file(""), "AWS_SHARED_CREDENTIALS_FILE": file(""),

		"GCE_METADATA_HOST": plain.Listener.Addr().String(),
		"GOOGLE_APPLICATION_CREDENTIALS": file(`{"type": "authorized_user", "client_id": "id", "client_secret": "secret",
			"refresh_token": "google-identity", "token_uri": "https://example.com/google/token"}`),

		"AZURE_TOKEN_CREDENTIALS": "WorkloadIdentityCredential", "AZURE_AUTHORITY_HOST": "https://login.example.com",
		"AZURE_TENANT_ID": "tenant", "AZURE_CLIENT_ID": "id", "AZURE_FEDERATED_TOKEN_FILE": file("azure-identity"),
	} {
		t.Setenv(variable, value)
	}

	for _, c := range []struct{ cloud, host, password string }{
		{"ecr", "123456789012.dkr.ecr.eu-west-1.amazonaws.com", "ecr-password"},
		{"gcp", "europe-docker.pkg.dev", "gcp-password"},
		{"azure", "team.azurecr.io", "azure-password"},
		{"azure", "refusing.azurecr.io", ""},
	} {
		calls.Store(0)
		keychain, err := newCloudKeychain(c.cloud, client, testr.New(t))
		if err != nil {
			t.Fatal(err)
		}
		if got := password(t, keychain, "registry.example.com/app"); got != "" || calls.Load() != 0 {
			t.Errorf("%s: another host got %q after %d calls", c.cloud, got, calls.Load())
		}
		if got := password(t, keychain, c.host+"/app"); got != c.password || calls.Load() == 0 {
			t.Errorf("%s: password %q after %d calls", c.host, got, calls.Load())
		}
		calls.Store(0)
		if got := password(t, keychain, c.host+"/other"); got != c.password || calls.Load() != 0 {
			t.Errorf("%s: the second time, password %q after %d calls", c.host, got, calls.Load())
		}
	}
}

func password(t *testing.T, keychain authn.Keychain, repository string) string {
	t.Helper()
	target, err := name.NewRepository(repository)
	if err != nil {
		t.Fatal(err)
	}
	authenticator, err := keychain.Resolve(target)
	if err != nil {
		t.Fatal(err)
	}
	config, err := authenticator.Authorization()
	if err != nil {
		t.Fatal(err)
	}
	return config.Password
}
