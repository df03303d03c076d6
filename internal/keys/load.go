package keys

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/mtss-oci/mtss-oci/internal/limits"
	"github.com/mtss-oci/mtss-oci/internal/text"
)

// A source is where a key lives.
type source interface {
	signer(ctx context.Context, password func() ([]byte, error)) (*keySigner, error)
	publicKey(ctx context.Context) (*publicKey, error)
}

// LoadSigner opens the private key that ref names: a file, env://NAME,
// k8s://NAMESPACE/NAME, a KMS URI or a plugin's URI. It calls password only
// for an encrypted key.
func LoadSigner(ctx context.Context, ref string, password func() ([]byte, error)) (Signer, error) {
	from, err := openSource(ref)
	if err != nil {
		return nil, err
	}
	signer, err := from.signer(ctx, password)
	if err != nil {
		return nil, aboutKey(ref, err)
	}
	return signer, nil
}

// LoadVerifier opens the public key that ref names, in any form that LoadSigner
// takes. It may run a plugin, so ref must come from the user and not a policy.
func LoadVerifier(ctx context.Context, ref string) (Verifier, error) {
	from, err := openSource(ref)
	if err != nil {
		return nil, err
	}
	key, err := from.publicKey(ctx)
	return asVerifier(key, aboutKey(ref, err))
}

// PublicPEM returns the public half of the private or public key that ref names.
func PublicPEM(ctx context.Context, ref string, password func() ([]byte, error)) ([]byte, error) {
	from, err := openSource(ref)
	if err != nil {
		return nil, err
	}
	key, err := from.publicKey(ctx)
	if errors.Is(err, errPrivateKey) {
		var signer *keySigner
		if signer, err = from.signer(ctx, password); err == nil {
			key = signer.public
		}
	}
	if err != nil {
		return nil, aboutKey(ref, err)
	}
	return key.pem(), nil
}

func aboutKey(ref string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("key %s: %w", text.Clip(ref, 300), err)
}

func openSource(ref string) (source, error) {
	if strings.TrimSpace(ref) == "" {
		return nil, errors.New("no key was given; name a file, env://NAME, k8s://NAMESPACE/NAME or a KMS URI")
	}
	scheme, rest := cutScheme(ref)
	// Errors quote the reference, and logs are often public.
	if _, err := pemText([]byte(rest)); err == nil {
		return nil, errors.New("the key's text was given in place of its name; save it to a file, or put it in a variable and use env://NAME")
	}
	var from source
	var err error
	switch scheme {
	case "":
		from, err = readKeyFile(ref)
	case "env":
		from, err = readKeyVariable(rest)
	case "k8s":
		from, err = parseSecretRef(rest)
	default:
		from, err = parseKMS(ref)
	}
	return from, aboutKey(ref, err)
}

// cutScheme returns no scheme for a path. A scheme may become part of a
// plugin's file name, so it never holds a separator.
func cutScheme(ref string) (scheme, rest string) {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
	scheme, rest, found := strings.Cut(ref, "://")
	if !found || len(scheme) < 2 || strings.Trim(scheme, allowed) != "" { // one letter is a Windows drive
		return "", ref
	}
	return scheme, rest
}

func readKeyVariable(name string) (keyFile, error) {
	value, set := os.LookupEnv(name)
	if !set {
		return keyFile{}, errors.New("the environment variable is not set; export it with the PEM text of the key")
	}
	return parseKeyFile([]byte(value))
}

func readKeyFile(path string) (keyFile, error) {
	data, err := readSmallFile(path)
	if err != nil {
		return keyFile{}, err
	}
	return parseKeyFile(data)
}

// readSmallFile reads one byte past the limit at most. Its errors leave out the path.
func readSmallFile(path string) (data []byte, err error) {
	file, err := os.Open(path)
	if err == nil {
		defer func() { _ = file.Close() }()
		data, err = io.ReadAll(io.LimitReader(file, limits.KeyBytes.Max+1))
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, pathErr.Err
	}
	return data, err
}
