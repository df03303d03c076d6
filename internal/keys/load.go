package keys

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/mtss-oci/mtss-oci/internal/limits"
)

// ErrUnavailable marks a failure of a KMS, cluster or Sigstore service, as
// opposed to a mistake in a key or its reference.
var ErrUnavailable = errors.New("key service unavailable")

// LoadSigner opens a private key. It calls password only for an encrypted key.
func LoadSigner(_ context.Context, ref string, password func() ([]byte, error)) (Signer, error) {
	file, err := readKeyFile(ref)
	if err != nil {
		return nil, err
	}
	signer, err := file.signer(password)
	if err != nil {
		return nil, fmt.Errorf("key %s: %w", ref, err)
	}
	return signer, nil
}

// LoadVerifier opens a public key.
func LoadVerifier(_ context.Context, ref string) (Verifier, error) {
	file, err := readKeyFile(ref)
	if err != nil {
		return nil, err
	}
	return asVerifier(file.publicKey())
}

// PublicPEM returns the public half of a private or public key.
func PublicPEM(_ context.Context, ref string, password func() ([]byte, error)) ([]byte, error) {
	file, err := readKeyFile(ref)
	if err != nil {
		return nil, err
	}
	signer, err := file.signer(password)
	if err != nil {
		return nil, err
	}
	return signer.public.pem(), nil
}

func readKeyFile(path string) (keyFile, error) {
	file, err := os.Open(path)
	if err != nil {
		return keyFile{}, err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, limits.KeyBytes.Max+1))
	if err != nil {
		return keyFile{}, err
	}
	return parseKeyFile(data)
}
