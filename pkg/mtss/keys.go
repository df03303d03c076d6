package mtss

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
)

// ErrInvalidSignature means that a signature is not by the verifier's key, or
// was made for another context.
var ErrInvalidSignature = errors.New("the signature is not authentic")

// A Signer is the signing half of a classical signature scheme.
type Signer interface {
	// Sign signs the whole message; any hashing is the Signer's to do.
	Sign(message []byte) (signature []byte, err error)
}

// A Verifier is the verifying half of a classical signature scheme.
type Verifier interface {
	// Verify returns nil only if signature is a valid signature of message.
	Verify(message, signature []byte) error
}

// NewSigner adapts a key. ECDSA (ASN.1) and RSA (PKCS #1 v1.5) keys sign a
// message's SHA-256. Any other, such as Ed25519 or ML-DSA, signs the message.
func NewSigner(key crypto.Signer) Signer { return keySigner{key} }

type keySigner struct{ key crypto.Signer }

func (s keySigner) Sign(message []byte) ([]byte, error) {
	switch s.key.Public().(type) {
	case *ecdsa.PublicKey, *rsa.PublicKey:
		return crypto.SignMessage(s.key, rand.Reader, message, crypto.SHA256)
	}
	return s.key.Sign(rand.Reader, message, crypto.Hash(0))
}

// NewVerifier adapts an ECDSA, RSA or Ed25519 public key to match [NewSigner].
// For another algorithm, implement [Verifier].
func NewVerifier(key crypto.PublicKey) (Verifier, error) {
	switch key := key.(type) {
	case *ecdsa.PublicKey:
		return keyVerifier(func(message, signature []byte) bool {
			sum := sha256.Sum256(message)
			return ecdsa.VerifyASN1(key, sum[:], signature)
		}), nil
	case *rsa.PublicKey:
		return keyVerifier(func(message, signature []byte) bool {
			sum := sha256.Sum256(message)
			return rsa.VerifyPKCS1v15(key, crypto.SHA256, sum[:], signature) == nil
		}), nil
	case ed25519.PublicKey:
		if len(key) != ed25519.PublicKeySize {
			return nil, fmt.Errorf("an Ed25519 public key has %d bytes, not %d", ed25519.PublicKeySize, len(key))
		}
		return keyVerifier(func(message, signature []byte) bool { return ed25519.Verify(key, message, signature) }), nil
	}
	return nil, fmt.Errorf("no verifier for a %T; implement mtss.Verifier for it", key)
}

type keyVerifier func(message, signature []byte) bool

func (valid keyVerifier) Verify(message, signature []byte) error {
	if !valid(message, signature) {
		return ErrInvalidSignature
	}
	return nil
}

// signedBytes returns what a key signs. The prefix and the context keep a key
// that signs other things from being made to sign this:
//
//	"mtss signature" || 0x00 || uint32(len(context)) || context || content
func signedBytes(context string, content []byte) []byte {
	return append(appendSized([]byte("mtss signature\x00"), []byte(context)), content...)
}

func authenticate(v Verifier, context string, content, signature []byte) error {
	err := v.Verify(signedBytes(context, content), signature)
	if err != nil && !errors.Is(err, ErrInvalidSignature) {
		return fmt.Errorf("%w: %w", ErrInvalidSignature, err)
	}
	return err
}
