package keys_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/mtss-oci/mtss-oci/internal/keys"
	"github.com/mtss-oci/mtss-oci/internal/keys/keystest"
)

var testKeys = sync.OnceValue(func() map[string]crypto.Signer {
	signers := map[string]crypto.Signer{
		"p256":    must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)),
		"p384":    must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)),
		"p521":    must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader)),
		"ed25519": ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)),
	}
	for _, name := range []string{"rsa-2048", "rsa-3072", "rsa-4096"} {
		signers[name] = must(cryptoutils.UnmarshalPEMToPrivateKey(golden(name+".key"), cryptoutils.StaticPasswordFunc([]byte("golden")))).(crypto.Signer)
	}
	return signers
})

func startKMS(t *testing.T, provider keystest.Provider) *keystest.KMS {
	server := keystest.StartKMS(t, provider)
	server.Env.Set(t)
	return server
}

func eachProvider(t *testing.T, test func(*testing.T, *keystest.KMS)) {
	for _, provider := range keystest.Providers() {
		t.Run(string(provider), func(t *testing.T) { test(t, startKMS(t, provider)) })
	}
}

func TestKMSSignsInOneCallAndVerifiesWithThePEM(t *testing.T) {
	for _, c := range []struct {
		provider keystest.Provider
		key      string
		hash     crypto.Hash
		want     string
	}{
		{keystest.AWS, "p256", 0, "ecdsa-p256-sha256"},
		{keystest.AWS, "p384", 0, "ecdsa-p384-sha384"},
		{keystest.AWS, "p521", 0, "ecdsa-p521-sha512"},
		{keystest.AWS, "rsa-2048", crypto.SHA256, "rsa-pkcs1v15-sha256"},
		{keystest.AWS, "rsa-3072", crypto.SHA256, "rsa-pss-sha256"},
		{keystest.AWS, "rsa-3072", crypto.SHA384, "rsa-pss-sha384"},
		{keystest.Azure, "p256", 0, "ecdsa-p256-sha256"},
		{keystest.Azure, "p384", 0, "ecdsa-p384-sha384"},
		{keystest.Azure, "p521", 0, "ecdsa-p521-sha512"},
		{keystest.Azure, "rsa-2048", 0, "rsa-pkcs1v15-sha256"},
		{keystest.Azure, "rsa-3072", 0, "rsa-pkcs1v15-sha384"},
		{keystest.Azure, "rsa-4096", 0, "rsa-pkcs1v15-sha512"},
		{keystest.Google, "p256", 0, "ecdsa-p256-sha256"},
		{keystest.Google, "p384", 0, "ecdsa-p384-sha384"},
		{keystest.Google, "rsa-3072", crypto.SHA256, "rsa-pkcs1v15-sha256"},
		{keystest.Google, "rsa-4096", crypto.SHA512, "rsa-pkcs1v15-sha512"},
		{keystest.Google, "rsa-2048", crypto.SHA256, "rsa-pss-sha256"},
		{keystest.Google, "rsa-4096", crypto.SHA512, "rsa-pss-sha512"},
		{keystest.Vault, "p256", 0, "ecdsa-p256-sha256"},
		{keystest.Vault, "p384", 0, "ecdsa-p384-sha384"},
		{keystest.Vault, "p521", 0, "ecdsa-p521-sha512"},
		{keystest.Vault, "ed25519", 0, "ed25519-sha512"},
		{keystest.Vault, "rsa-4096", 0, "rsa-pkcs1v15-sha256"},
	} {
		t.Run(string(c.provider)+"/"+c.want, func(t *testing.T) {
			server := startKMS(t, c.provider)
			uri, publicPEM := server.AddKey("release", keystest.Key{Signer: testKeys()[c.key], Hash: c.hash, PSS: strings.Contains(c.want, "pss")})
			if exported := must(keys.PublicPEM(t.Context(), uri, nil)); string(exported) != publicPEM {
				t.Errorf("exported %s", exported)
			}
			loading, cancel := context.WithCancel(t.Context())
			signer := must(keys.LoadSigner(loading, uri, nil))
			cancel()
			proof := roundTrip(t, signer, must(keys.ParsePublicKey([]byte(publicPEM))), largeMessage())
			if proof.Algorithm != c.want || server.Signs() != 1 {
				t.Errorf("signed with %s in %d calls", proof.Algorithm, server.Signs())
			}
		})
	}
}

// The Azure provider turns each half of an RSA signature into an integer, which drops leading zeros.
func TestAzureRSASignatureWithLeadingZero(t *testing.T) {
	key := testKeys()["rsa-2048"]
	local := must(keys.LoadSigner(t.Context(), tempFile(t, must(cryptoutils.MarshalPrivateKeyToPEM(key))), nil))
	uri, publicPEM := startKMS(t, keystest.Azure).AddKey("release", keystest.Key{Signer: key})
	signer, verifier := must(keys.LoadSigner(t.Context(), uri, nil)), must(keys.ParsePublicKey([]byte(publicPEM)))
	for _, offset := range []int{0, 128} {
		chosen := bytes.Clone(message)
		for must(local.Sign(t.Context(), chosen)).Value[offset] != 0 {
			chosen = append(chosen, '.')
		}
		roundTrip(t, signer, verifier, chosen)
	}
}

func TestKMSVerifierFetchesOnce(t *testing.T) {
	eachProvider(t, func(t *testing.T, server *keystest.KMS) {
		uri, publicPEM := server.NewKey("release")
		proof := must(must(keys.LoadSigner(t.Context(), uri, nil)).Sign(t.Context(), message))
		verifier := must(keys.KMSVerifier(t.Context(), uri))
		before := server.Requests()
		got, want := must(verifier.Verify(message, proof)), must(must(keys.ParsePublicKey([]byte(publicPEM))).Verify(message, proof))
		if got != want || server.Requests() != before {
			t.Errorf("got %v after %d more requests, want %v after none", got, server.Requests()-before, want)
		}
	})
}

func TestKMSVerifierLeavesNoGoogleConnection(t *testing.T) {
	server := startKMS(t, keystest.Google)
	uri, _ := server.NewKey("release")
	must(keys.KMSVerifier(t.Context(), uri+"/versions/1"))
	for deadline := time.Now().Add(time.Minute); server.Connections() > 0; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the connection stays open")
		}
	}
}

func TestSignatureOfAnotherKeyIsNotReturned(t *testing.T) {
	eachProvider(t, func(t *testing.T, server *keystest.KMS) {
		uri, _ := server.NewKey("release")
		signer := must(keys.LoadSigner(t.Context(), uri, nil))
		server.NewKey("release")
		wantError(t, errorOf(signer.Sign(t.Context(), message)), "does not verify")
	})
}

func TestAbsentKMSKey(t *testing.T) {
	eachProvider(t, func(t *testing.T, server *keystest.KMS) {
		uri := server.URI("absent")
		for _, err := range []error{errorOf(keys.LoadSigner(t.Context(), uri, nil)), errorOf(keys.KMSVerifier(t.Context(), uri))} {
			wantError(t, err, "key "+uri+": ")
			if !errors.Is(err, keys.ErrUnavailable) {
				t.Errorf("%v is not ErrUnavailable", err)
			}
		}
	})
}

// Vault's provider ignores its context, and panics on an empty answer.
func TestSilentOrBrokenKMS(t *testing.T) {
	uri, _ := startKMS(t, keystest.Vault).NewKey("release")
	ctx, cancel := context.WithCancel(t.Context())
	release := make(chan struct{})
	broken := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case strings.HasSuffix(r.URL.Path, "/silent"):
			cancel()
			<-release
		case r.Method == http.MethodGet:
			must(w.Write([]byte(`{"data": {"latest_version": 1, "keys": {"1": {"name": "ed25519", "public_key": "` + strings.Repeat("A", 43) + `="}}}}`)))
		}
	}))
	defer broken.Close()
	defer close(release)
	t.Setenv("VAULT_ADDR", broken.URL)
	if _, err := keys.KMSVerifier(ctx, "hashivault://silent"); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v from a silent server", err)
	}
	wantError(t, errorOf(must(keys.LoadSigner(t.Context(), uri, nil)).Sign(t.Context(), message)), "malformed answer")
}

func TestGenerateKMS(t *testing.T) {
	eachProvider(t, func(t *testing.T, server *keystest.KMS) {
		uri := server.URI("new")
		public := must(keys.GenerateKMS(t.Context(), uri, "", nil))
		roundTrip(t, must(keys.LoadSigner(t.Context(), uri, nil)), must(keys.ParsePublicKey(public)), message)
		if again := must(keys.GenerateKMS(t.Context(), uri, "ecdsa-p256", nil)); !bytes.Equal(again, public) {
			t.Error("the existing key was replaced")
		}
		taken, _ := server.AddKey("taken", keystest.Key{Signer: testKeys()["p384"]})
		wantError(t, errorOf(keys.GenerateKMS(t.Context(), taken, "", nil)), "existing ecdsa-p384 key")
		wantError(t, errorOf(keys.GenerateKMS(t.Context(), server.URI("quantum"), "ml-dsa", nil)), "cannot create ml-dsa-65 keys; use ecdsa-p256")
		for _, algorithm := range []string{"ecdsa-p384", "rsa-2048"} {
			_, err := keys.GenerateKMS(t.Context(), server.URI(algorithm), algorithm, nil)
			if strings.HasPrefix(uri, "azurekms") {
				wantError(t, err, "cannot create")
			} else if err != nil {
				t.Error(err)
			}
		}
	})
	wantError(t, errorOf(keys.GenerateKMS(t.Context(), "mtss.key", "", nil)), "can be created in k8s://")
}

func TestPlugin(t *testing.T) {
	plugin := keystest.InstallPlugin(t)
	plugin.Env.Set(t)
	for _, name := range []string{"p256", "p384", "ed25519", "rsa-2048"} {
		uri, publicPEM := plugin.AddKey(name, testKeys()[name])
		before := plugin.Signs()
		proof := roundTrip(t, must(keys.LoadSigner(t.Context(), uri, nil)), must(keys.ParsePublicKey([]byte(publicPEM))), largeMessage())
		must(must(keys.LoadVerifier(t.Context(), uri)).Verify(largeMessage(), proof))
		if calls := plugin.Signs() - before; calls != 1 {
			t.Errorf("%s: %d signing calls", name, calls)
		}
	}
	public := must(keys.GenerateKMS(t.Context(), "test://new", "", nil))
	roundTrip(t, must(keys.LoadSigner(t.Context(), "test://new", nil)), must(keys.ParsePublicKey(public)), message)
	wantError(t, errorOf(keys.GenerateKMS(t.Context(), "test://other", "odd", nil)), "unknown algorithm odd")

	t.Run("a policy reaches no plugin, file, variable or Secret", func(t *testing.T) {
		cluster := keystest.StartCluster(t)
		cluster.Env.Set(t)
		cluster.SetSecret("ns", "key", map[string][]byte{"cosign.pub": public})
		t.Setenv("KEYS_TEST_PUBLIC", string(public))
		for _, ref := range []string{"test://new", "testdata/ed25519.pub", "env://KEYS_TEST_PUBLIC", "k8s://ns/key"} {
			must(keys.LoadVerifier(t.Context(), ref))
			before := plugin.Requests()
			for _, uri := range []string{ref, ref + "#awskms://", "awskms-" + ref, "awskms:" + ref, " awskms://" + ref, "AWSKMS://" + ref} {
				wantError(t, errorOf(keys.KMSVerifier(t.Context(), uri)), "a policy's kms must start with")
			}
			if plugin.Requests() != before {
				t.Errorf("%s ran the plugin", ref)
			}
		}
	})
}

func TestPolicyCannotChooseWhereCredentialsGo(t *testing.T) {
	for _, provider := range []keystest.Provider{keystest.AWS, keystest.Azure} {
		t.Run(string(provider), func(t *testing.T) {
			server := startKMS(t, provider)
			uri, _ := server.NewKey("release")
			uri = strings.Replace(uri, ":///", "://"+server.Host+"/", 1)
			t.Setenv("MTSS_KMS_HOSTS", "")
			wantError(t, errorOf(keys.KMSVerifier(t.Context(), uri)), "may not send credentials to "+server.Host)
			if server.Requests() != 0 {
				t.Error("the host was contacted")
			}
			must(keys.LoadVerifier(t.Context(), uri))
			t.Setenv("MTSS_KMS_HOSTS", "other.example.com, "+server.Host)
			must(keys.KMSVerifier(t.Context(), uri))
		})
	}
}

func TestSecret(t *testing.T) {
	cluster := keystest.StartCluster(t)
	cluster.Env.Set(t)
	testSecretLifecycle(t)
	if data := cluster.Secret("default", "signing"); len(data) != 3 || string(data["cosign.password"]) != "secret" {
		t.Errorf("the Secret has %d entries and the password %q", len(data), data["cosign.password"])
	}

	cluster.SetSecret("ci", "bare", map[string][]byte{"cosign.key": golden("cosign.key")})
	if got := must(keys.PublicPEM(t.Context(), "k8s://ci/bare", password("golden"))); !bytes.Equal(got, golden("cosign.pub")) {
		t.Errorf("the public half is %s", got)
	}
	wantError(t, errorOf(keys.LoadVerifier(t.Context(), "k8s://ci/bare")), "no entry cosign.pub")
	cluster.SetSecret("ci", "other", map[string][]byte{"tls.key": nil})
	wantError(t, errorOf(keys.LoadSigner(t.Context(), "k8s://ci/other", nil)), "no entry cosign.key")

	t.Setenv("KUBECONFIG", os.DevNull)
	t.Setenv("KUBERNETES_SERVICE_HOST", "")
	wantError(t, errorOf(keys.LoadVerifier(t.Context(), "k8s://ci/bare")), "set KUBECONFIG")
}

// testSecretLifecycle also runs against a real API server, as a system test.
func testSecretLifecycle(t *testing.T) {
	const ref = "k8s://default/signing"
	wantError(t, errorOf(keys.LoadVerifier(t.Context(), ref)), `secrets "signing" not found`)
	public := must(keys.GenerateKMS(t.Context(), ref, "ml-dsa-65", password("secret")))
	wantError(t, errorOf(keys.GenerateKMS(t.Context(), ref, "", password("other"))), "exists and was left alone")
	roundTrip(t, must(keys.LoadSigner(t.Context(), ref, nil)), must(keys.LoadVerifier(t.Context(), ref)), message)
	if got := must(keys.PublicPEM(t.Context(), ref, nil)); !bytes.Equal(got, public) {
		t.Errorf("the public half is %s", got)
	}
	must(keys.GenerateKMS(t.Context(), ref+"-open", "", password("")))
	must(keys.LoadSigner(t.Context(), ref+"-open", nil))
}
