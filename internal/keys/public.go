package keys

import (
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/cloudflare/circl/pki"
	"github.com/cloudflare/circl/sign"
	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/mtss-oci/mtss-oci/internal/text"
)

var errPrivateKey = errors.New("this is a private key, and a public key is needed; use the .pub file, or print it with mtss-oci public-key")

// A publicKey verifies the proofs of one key, wherever its private half lives.
type publicKey struct {
	key     crypto.PublicKey
	der     []byte // SubjectPublicKeyInfo, encoded afresh so that it is canonical
	digest  string // SHA-256 of der, in hexadecimal
	schemes []scheme
}

// ParsePublicKey reads one PEM public key, however the text was saved.
func ParsePublicKey(data []byte) (Verifier, error) {
	return asVerifier(parsePublicKey(data))
}

// asVerifier keeps a nil pointer from becoming a non-nil interface.
func asVerifier(key *publicKey, err error) (Verifier, error) {
	if err != nil {
		return nil, err
	}
	return key, nil
}

func parsePublicKey(data []byte) (*publicKey, error) {
	file, err := parseKeyFile(data)
	if err != nil {
		return nil, err
	}
	return file.publicKey(context.Background())
}

func (f keyFile) publicKey(context.Context) (*publicKey, error) {
	switch {
	case len(f.private) > 0:
		return nil, errPrivateKey
	case len(f.public) > 1:
		return nil, fmt.Errorf("found %d public keys where one is needed; give each on its own", len(f.public))
	}
	block := f.public[0]
	if key, err := pki.UnmarshalPKIXPublicKey(block.Bytes); err == nil && isMLDSA(key.Scheme()) {
		return newPublicKey(key)
	}
	key, err := cryptoutils.UnmarshalPEMToPublicKey(pem.EncodeToMemory(block))
	if err != nil {
		return nil, fmt.Errorf("the public key is damaged, or is not ECDSA, Ed25519, RSA or ML-DSA: %s", text.Clip(err.Error(), 120))
	}
	return newPublicKey(key)
}

func newPublicKey(key crypto.PublicKey) (*publicKey, error) {
	schemes, err := schemesFor(key)
	if err != nil {
		return nil, err
	}
	var der []byte
	if mldsa, ok := key.(sign.PublicKey); ok {
		der, err = pki.MarshalPKIXPublicKey(mldsa)
	} else {
		der, err = x509.MarshalPKIXPublicKey(key)
	}
	if err != nil {
		return nil, fmt.Errorf("encoding the public key: %w", err)
	}
	digest := sha256.Sum256(der)
	return &publicKey{key: key, der: der, digest: hex.EncodeToString(digest[:]), schemes: schemes}, nil
}

func (k *publicKey) Verify(message []byte, proof Proof) (Identity, error) {
	for _, s := range k.schemes {
		if s.name != proof.Algorithm {
			continue
		}
		if !s.verify(s.prepare(message), proof.Value) {
			return Identity{}, errors.New("the signature was not made by this key, or what it signs was altered")
		}
		return Identity{ID: k.Fingerprint()}, nil
	}
	return Identity{}, fmt.Errorf("the signature uses the algorithm \"%s\", which is not this key's (%s)", text.Clip(proof.Algorithm, 40), k.schemes[0].name)
}

func (k *publicKey) Hint() string { return k.digest[:16] }

func (k *publicKey) Fingerprint() string { return "key:sha256:" + k.digest }

func (k *publicKey) pem() []byte {
	return cryptoutils.PEMEncode(cryptoutils.PublicKeyPEMType, k.der)
}
