package keys_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mtss-oci/mtss-oci/internal/keys"
)

var message = []byte("a message that survives change\n")

// largeMessage is past the input limit of every KMS.
func largeMessage() []byte { return bytes.Repeat(message, 100_000) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errorOf[T any](_ T, err error) error { return err }

func password(secret string) func() ([]byte, error) {
	return func() ([]byte, error) { return []byte(secret), nil }
}

func golden(name string) []byte { return must(os.ReadFile(filepath.Join("testdata", name))) }

func tempFile(t *testing.T, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got the error %v, want one with %q", err, part)
	} else if strings.ContainsAny(err.Error(), "\n\x1b") {
		t.Errorf("the error %q is not one line of plain text", err)
	}
}

// roundTrip signs, and checks that the proof holds for that message and no other.
func roundTrip(t *testing.T, signer keys.Signer, verifier keys.Verifier, message []byte) keys.Proof {
	t.Helper()
	proof, err := signer.Sign(t.Context(), message)
	if err != nil {
		t.Fatalf("signing: %v", err)
	}
	if _, err := verifier.Verify(message, proof); err != nil {
		t.Fatalf("verifying: %v", err)
	}
	if _, err := verifier.Verify(message[1:], proof); err == nil {
		t.Error("the proof holds for another message")
	}
	if signer.Hint() != verifier.Hint() {
		t.Errorf("the signer's hint is %q and the verifier's %q", signer.Hint(), verifier.Hint())
	}
	return proof
}
