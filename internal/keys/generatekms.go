package keys

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sigstore/sigstore/pkg/signature/options"
)

// GenerateKMS creates a key in a KMS, a plugin or a k8s:// Secret, and returns
// its public half. It never replaces a key: a KMS key of the same kind is
// returned as it is, and any other existing key is an error. Only k8s:// calls
// password. An empty algorithm means the default; plugins have their own names.
func GenerateKMS(ctx context.Context, uri, algorithm string, password func() ([]byte, error)) (publicPEM []byte, err error) {
	switch scheme, rest := cutScheme(uri); scheme {
	case "", "env":
		return nil, errors.New("a key can be created in k8s://, " + builtInSchemes + ", or through a plugin")
	case "k8s":
		var secret secretRef
		if secret, err = parseSecretRef(rest); err == nil {
			publicPEM, err = secret.generate(ctx, algorithm, password)
		}
	default:
		var key kmsKey
		if key, err = parseKMS(uri); err == nil {
			publicPEM, err = key.generate(ctx, algorithm)
		}
	}
	return publicPEM, aboutKey(uri, err)
}

func (k kmsKey) generate(ctx context.Context, algorithm string) (_ []byte, err error) {
	native := algorithm
	if !k.provider.isPlugin() {
		if algorithm, err = ParseAlgorithm(algorithm); err != nil {
			return nil, err
		}
		if native = k.provider.algorithms[algorithm]; native == "" {
			offered := slices.Sorted(maps.Keys(k.provider.algorithms))
			return nil, fmt.Errorf("this KMS provider cannot create %s keys; use %s", algorithm, strings.Join(offered, ", "))
		}
	}
	key, err := callRemote(ctx, func(ctx context.Context) (crypto.PublicKey, error) { return k.create(ctx, native) })
	if err != nil {
		return nil, err
	}
	if found := algorithmOf(key); !k.provider.isPlugin() && found != algorithm {
		return nil, fmt.Errorf("the name belongs to an existing %s key, which was left alone; choose another name for the %s key", found, algorithm)
	}
	public, err := newPublicKey(key)
	if err != nil {
		return nil, err
	}
	return public.pem(), nil
}

func (k kmsKey) create(ctx context.Context, algorithm string) (crypto.PublicKey, error) {
	client, err := k.provider.open(ctx, k.uri, crypto.SHA256)
	if err != nil {
		return nil, err
	}
	if algorithm == "" {
		algorithm = client.DefaultAlgorithm()
	}
	key, err := client.CreateKey(ctx, algorithm)
	// Google generates the key after it has answered, and the provider does not wait.
	for wait := 100 * time.Millisecond; wait < 30*time.Second && isPendingGeneration(err); wait *= 2 {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(wait):
		}
		key, err = client.PublicKey(options.WithContext(ctx))
	}
	return key, err
}

func isPendingGeneration(err error) bool {
	return err != nil && (strings.Contains(err.Error(), "unable to find an enabled key version") || strings.Contains(err.Error(), "PENDING_GENERATION"))
}

func algorithmOf(key crypto.PublicKey) string {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		return fmt.Sprintf("ecdsa-p%d", key.Params().BitSize)
	case *rsa.PublicKey:
		return fmt.Sprintf("rsa-%d", key.N.BitLen())
	case ed25519.PublicKey:
		return "ed25519"
	}
	return fmt.Sprintf("%T", key)
}
