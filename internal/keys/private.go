package keys

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/cloudflare/circl/pki"
	"github.com/cloudflare/circl/sign"
	"github.com/secure-systems-lab/go-securesystemslib/encrypted"
	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/mtss-oci/mtss-oci/internal/text"
)

const (
	sigstoreLabel = string(cryptoutils.EncryptedSigstorePrivateKeyPEMType)
	cosignLabel   = "ENCRYPTED COSIGN PRIVATE KEY"
)

var errWrongPassword = errors.New("cannot decrypt the private key: the password is wrong, or the key is damaged")

// A keySigner signs with a key in memory or in a KMS.
type keySigner struct {
	public *publicKey
	// hash selects among the key's schemes.
	hash crypto.Hash
	sign func(ctx context.Context, message, prepared []byte) ([]byte, error)
}

func (k *keySigner) Hint() string { return k.public.Hint() }

// Made reports whether signer's own key made a proof. A keyless signer has no lasting key.
func Made(signer Signer, message []byte, proof Proof) bool {
	k, ok := signer.(*keySigner)
	if ok {
		_, err := k.public.Verify(message, proof)
		ok = err == nil
	}
	return ok
}

// Sign names the proof after the scheme that verifies it: a KMS does not say
// which padding it used, and a faulty signature must never be published.
func (k *keySigner) Sign(ctx context.Context, message []byte) (Proof, error) {
	var candidates []scheme
	for _, s := range k.public.schemes {
		if s.hash == k.hash {
			candidates = append(candidates, s)
		}
	}
	if len(candidates) == 0 {
		return Proof{}, fmt.Errorf("the key signs with %v, which %s does not allow", k.hash, k.public.schemes[0].name)
	}
	prepared := candidates[0].prepare(message)
	signature, err := k.sign(ctx, message, prepared)
	if err != nil {
		return Proof{}, err
	}
	if key, ok := k.public.key.(*ecdsa.PublicKey); ok {
		if signature, err = lowS(key, signature); err != nil {
			return Proof{}, err
		}
	}
	for _, s := range candidates {
		if s.verify(prepared, signature) {
			return Proof{Algorithm: s.name, Value: signature}, nil
		}
	}
	return Proof{}, errors.New("the new signature does not verify with the key's public half; if the key was just rotated, sign again")
}

func newLocalSigner(key crypto.Signer) (*keySigner, error) {
	public, err := newPublicKey(key.Public())
	if err != nil {
		return nil, err
	}
	hash := public.schemes[0].hash
	return &keySigner{public: public, hash: hash, sign: func(_ context.Context, _, prepared []byte) ([]byte, error) {
		return key.Sign(rand.Reader, prepared, hash)
	}}, nil
}

func (f keyFile) signer(_ context.Context, password func() ([]byte, error)) (*keySigner, error) {
	switch {
	case len(f.private) == 0:
		return nil, errors.New("this is a public key, and signing needs the private one, such as mtss.key")
	case len(f.private) > 1:
		return nil, fmt.Errorf("found %d private keys where one is needed; keep each in its own file", len(f.private))
	}
	key, err := decodePrivateKey(f.private[0], password)
	if err != nil {
		return nil, err
	}
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, fmt.Errorf("keys of type %T cannot sign; use ECDSA, Ed25519, RSA or ML-DSA", key)
	}
	return newLocalSigner(signer)
}

// decodePrivateKey asks for the password only if the key is encrypted.
func decodePrivateKey(block *pem.Block, password func() ([]byte, error)) (crypto.PrivateKey, error) {
	if !strings.HasPrefix(block.Type, "ENCRYPTED ") && block.Headers["DEK-Info"] == "" {
		return decodePlainKey(block)
	}
	if password == nil {
		return nil, errors.New("the private key is encrypted, and no password was given")
	}
	secret, err := password()
	if err != nil {
		return nil, err
	}
	// cryptoutils cannot read ML-DSA, so its own envelope is opened here.
	if block.Type == sigstoreLabel || block.Type == cosignLabel {
		der, err := encrypted.Decrypt(block.Bytes, secret)
		if err != nil {
			return nil, errWrongPassword
		}
		return decodePlainKey(&pem.Block{Type: string(cryptoutils.PrivateKeyPEMType), Bytes: der})
	}
	return decodeOpenSSLKey(block, secret)
}

func decodeOpenSSLKey(block *pem.Block, secret []byte) (key crypto.PrivateKey, err error) {
	// The PKCS #8 library panics on a ciphertext or IV of the wrong length.
	defer func() {
		if recover() != nil {
			key, err = nil, errWrongPassword
		}
	}()
	key, err = cryptoutils.UnmarshalPEMToPrivateKey(pem.EncodeToMemory(block), cryptoutils.StaticPasswordFunc(secret))
	if err != nil {
		return nil, fmt.Errorf("%w (%s)", errWrongPassword, text.Clip(err.Error(), 120))
	}
	return key, nil
}

func decodePlainKey(block *pem.Block) (crypto.PrivateKey, error) {
	if key, err := pki.UnmarshalPKIXPrivateKey(block.Bytes); err == nil && isMLDSA(key.Scheme()) {
		return key, nil
	}
	key, err := cryptoutils.UnmarshalPEMToPrivateKey(pem.EncodeToMemory(block), nil)
	if err != nil {
		return nil, fmt.Errorf("the private key is damaged, or is not ECDSA, Ed25519, RSA or ML-DSA with its seed: %s", text.Clip(err.Error(), 120))
	}
	return key, nil
}

func isMLDSA(s sign.Scheme) bool { return strings.HasPrefix(s.Name(), "ML-DSA-") }
