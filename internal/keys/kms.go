package keys

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/rsa"
	"errors"
	"fmt"
	"os/exec"

	"github.com/sigstore/sigstore/pkg/signature"
	"github.com/sigstore/sigstore/pkg/signature/kms"
	"github.com/sigstore/sigstore/pkg/signature/kms/cliplugin"
	"github.com/sigstore/sigstore/pkg/signature/options"
)

// A kmsKey is a key held by a built-in provider or a plugin.
type kmsKey struct {
	uri      string
	provider provider
}

// KMSVerifier fetches the public key of a signer that a policy names. It takes
// the built-in providers only, and only their own hosts or those listed in
// MTSS_KMS_HOSTS, since the request carries the process's credentials.
func KMSVerifier(ctx context.Context, uri string) (Verifier, error) {
	scheme, rest := cutScheme(uri)
	provider, builtIn := builtInProvider(scheme)
	if !builtIn {
		return nil, errors.New("a policy's kms must start with " + builtInSchemes + "; give any other key as publicKey")
	}
	if err := cmp.Or(provider.validate(uri), provider.checkHost(rest)); err != nil {
		return nil, aboutKey(uri, err)
	}
	key, err := kmsKey{uri, provider}.publicKey(ctx)
	return asVerifier(key, aboutKey(uri, err))
}

func parseKMS(uri string) (kmsKey, error) {
	scheme, _ := cutScheme(uri)
	if provider, builtIn := builtInProvider(scheme); builtIn {
		return kmsKey{uri, provider}, provider.validate(uri)
	}
	if _, err := exec.LookPath(cliplugin.PluginBinaryPrefix + scheme); err != nil {
		return kmsKey{}, fmt.Errorf("unknown kind of key; use a file, env://, k8s://, %s, or install the plugin: %w", builtInSchemes, err)
	}
	return kmsKey{uri, provider{open: openPlugin}}, nil
}

func (k kmsKey) publicKey(ctx context.Context) (*publicKey, error) {
	key, err := callRemote(ctx, func(ctx context.Context) (crypto.PublicKey, error) {
		client, err := k.provider.open(ctx, k.uri, crypto.SHA256)
		if err != nil {
			return nil, err
		}
		return client.PublicKey(options.WithContext(ctx))
	})
	if err != nil {
		return nil, err
	}
	return newPublicKey(key)
}

func (k kmsKey) signer(ctx context.Context, _ func() ([]byte, error)) (*keySigner, error) {
	return callRemote(ctx, func(ctx context.Context) (*keySigner, error) {
		// The client outlives this call: it remembers which version of the key it saw.
		client, err := k.provider.open(context.WithoutCancel(ctx), k.uri, crypto.SHA256)
		if err != nil {
			return nil, err
		}
		key, err := client.PublicKey(options.WithContext(ctx))
		if err != nil {
			return nil, err
		}
		public, err := newPublicKey(key)
		if err != nil {
			return nil, err
		}
		hash, err := signingHash(ctx, client, public)
		if err != nil {
			return nil, err
		}
		if k.provider.isPlugin() { // a plugin may take the hash from its start-up options alone
			if client, err = k.provider.open(ctx, k.uri, hash); err != nil {
				return nil, err
			}
		}
		signer := &keySigner{public: public, hash: hash}
		signer.sign = func(ctx context.Context, message, prepared []byte) ([]byte, error) {
			raw, err := k.sign(ctx, client, signer, message, prepared)
			return raw, aboutKey(k.uri, err)
		}
		return signer, nil
	})
}

// signingHash follows from the key, except for RSA: AWS and Google fix the hash
// in the key's metadata, and Azure picks it by the key's size.
func signingHash(ctx context.Context, client kms.SignerVerifier, public *publicKey) (crypto.Hash, error) {
	if _, isRSA := public.key.(*rsa.PublicKey); !isRSA {
		return public.schemes[0].hash, nil
	}
	_, fixed, err := client.CryptoSigner(ctx, nil)
	if err != nil {
		return 0, err
	}
	return fixed.HashFunc(), nil
}

func (k kmsKey) sign(ctx context.Context, client kms.SignerVerifier, signer *keySigner, message, prepared []byte) ([]byte, error) {
	raw, err := callRemote(ctx, func(ctx context.Context) ([]byte, error) {
		settings := []signature.SignOption{options.WithContext(ctx), options.WithCryptoSignerOpts(signer.hash)}
		if signer.hash == 0 {
			return client.SignMessage(bytes.NewReader(prepared), settings...)
		}
		// The built-in providers send only the digest. A plugin may hash the message itself.
		return client.SignMessage(bytes.NewReader(message), append(settings, options.WithDigest(prepared))...)
	})
	if key, isRSA := signer.public.key.(*rsa.PublicKey); err == nil && isRSA && k.provider.splitsRSA && len(raw) != key.Size() {
		return joinHalves(raw, key.Size())
	}
	return raw, err
}

// joinHalves undoes the ECDSA encoding that the Azure provider applies to RSA signatures too.
func joinHalves(der []byte, size int) ([]byte, error) {
	pair, err := parseIntegerPair(der)
	if err != nil {
		return nil, err
	}
	if max(pair.R.BitLen(), pair.S.BitLen()) > 8*(size/2) {
		return nil, errors.New("the signature is longer than the key")
	}
	joined := make([]byte, size)
	pair.R.FillBytes(joined[:size/2])
	pair.S.FillBytes(joined[size/2:])
	return joined, nil
}
