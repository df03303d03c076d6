package keys_test

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"encoding/binary"
	"encoding/pem"
	"errors"
	"io/fs"
	"math/big"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/secure-systems-lab/go-securesystemslib/encrypted"
	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/mtss-oci/mtss-oci/internal/keys"
	"github.com/mtss-oci/mtss-oci/internal/keys/keystest"
	"github.com/mtss-oci/mtss-oci/internal/limits"
)

func savedForms(text string) map[string]string {
	wide := func(order binary.ByteOrder, s string) string {
		return string(must(binary.Append(nil, order, utf16.Encode([]rune(s)))))
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"BOM": "\ufeff" + text, "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE":           wide(binary.LittleEndian, "\ufeff"+crlf),
		"UTF-16BE":           wide(binary.BigEndian, "\ufeff"+text),
		"UTF-16 unmarked":    wide(binary.LittleEndian, text),
		"indented":           "\n    " + strings.ReplaceAll(text, "\n", "  \n\t  "),
		"pasted from a page": "\u00a0\u00a0" + strings.ReplaceAll(text, "\n", "\n\n\u00a0\u00a0"),
		"no final newline":   strings.TrimSpace(text),
		"folded by YAML":     strings.ReplaceAll(text, "\n", " "),
		"joined":             strings.ReplaceAll(text, "\n", ""),
		"a JSON string":      `"` + strings.ReplaceAll(text, "\n", `\r\n`) + `"`,
		"with comments":      "# release key\n" + text + "kept by: platform\n",
		"base64":             base64.StdEncoding.EncodeToString([]byte(text)) + "\n",
	}
}

func TestKeysOpenHoweverTheyWereSaved(t *testing.T) {
	private, public := keystest.NewKeyFiles(t)
	want := must(keys.LoadVerifier(t.Context(), public))
	for form, saved := range savedForms(string(must(os.ReadFile(public)))) {
		if got, err := keys.LoadVerifier(t.Context(), tempFile(t, []byte(saved))); err != nil || got.Fingerprint() != want.Fingerprint() {
			t.Errorf("public key, %s: %v", form, err)
		}
	}
	for form, saved := range savedForms(string(must(os.ReadFile(private)))) {
		if got, err := keys.LoadSigner(t.Context(), tempFile(t, []byte(saved)), nil); err != nil || got.Hint() != want.Hint() {
			t.Errorf("private key, %s: %v", form, err)
		}
	}
}

func block(label string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der})
}

func TestOneKeyInTwoEncodingsIsOneIdentity(t *testing.T) {
	key := must(cryptoutils.UnmarshalPEMToPublicKey(golden("rsa-2048.pub"))).(*rsa.PublicKey)
	pkix, pkcs1 := must(keys.ParsePublicKey(golden("rsa-2048.pub"))), must(keys.ParsePublicKey(block("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(key))))
	first, second := must(pkix.Verify(message, goldenProof("rsa-pss-sha256"))), must(pkcs1.Verify(message, goldenProof("rsa-pkcs1v15-sha256")))
	if first != second {
		t.Errorf("%v and %v differ", first, second)
	}
}

func TestPrivateKeysOfOtherTools(t *testing.T) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	pkcs8, public := must(x509.MarshalPKCS8PrivateKey(key)), must(cryptoutils.MarshalPublicKeyToPEM(key.Public()))
	oldCosign := must(encrypted.EncryptWithCustomKDFParameters(pkcs8, []byte("golden"), encrypted.Legacy))
	for name, pair := range map[string][2][]byte{
		"cosign 3":              {golden("cosign.key"), golden("cosign.pub")},
		"cosign 1":              {block("ENCRYPTED COSIGN PRIVATE KEY", oldCosign), public},
		"openssl ecparam":       {append(block("EC PARAMETERS", []byte{6, 0}), block("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(key)))...), public},
		"openssl pkcs8":         {golden("openssl-pkcs8.key"), golden("openssl.pub")},
		"openssl traditional":   {golden("openssl-traditional.key"), golden("openssl.pub")},
		"traditional, indented": {[]byte(savedForms(string(golden("openssl-traditional.key")))["indented"]), golden("openssl.pub")},
		"both halves":           {append(block("PRIVATE KEY", pkcs8), public...), public},
		"ML-DSA":                {golden("ml-dsa-65.key"), golden("ml-dsa-65.pub")},
	} {
		t.Run(name, func(t *testing.T) {
			path := tempFile(t, pair[0])
			roundTrip(t, must(keys.LoadSigner(t.Context(), path, password("golden"))), must(keys.ParsePublicKey(pair[1])), message)
			if got := must(keys.PublicPEM(t.Context(), path, password("golden"))); !bytes.Equal(got, pair[1]) {
				t.Errorf("the public half is %s", got)
			}
			if bytes.Contains(pair[0], []byte("ENCRYPTED")) {
				wantError(t, errorOf(keys.LoadSigner(t.Context(), path, password("wrong"))), "the password is wrong")
			}
		})
	}
}

func TestPasswordIsAskedOnlyWhenNeeded(t *testing.T) {
	refusal := errors.New("no terminal")
	refuse := func() ([]byte, error) { return nil, refusal }
	private, public := keystest.NewKeyFiles(t)
	must(keys.LoadSigner(t.Context(), private, refuse))
	must(keys.PublicPEM(t.Context(), public, refuse))
	if _, err := keys.LoadSigner(t.Context(), "testdata/ed25519.key", refuse); !errors.Is(err, refusal) {
		t.Errorf("got %v, want the prompt's error", err)
	}
	wantError(t, errorOf(keys.LoadSigner(t.Context(), "testdata/ed25519.key", nil)), "no password was given")
}

func TestBadPublicKeysAreExplained(t *testing.T) {
	rsaOf := func(bits uint) []byte {
		modulus := new(big.Int).Lsh(big.NewInt(1), bits-1)
		return must(cryptoutils.MarshalPublicKeyToPEM(&rsa.PublicKey{N: modulus.SetBit(modulus, 0, 1), E: 65537}))
	}
	good := golden("ecdsa-p256.pub")
	der, _ := pem.Decode(good)
	for _, c := range []struct {
		data []byte
		want string
	}{
		{nil, "is empty"},
		{[]byte("hello"), "no PEM key found"},
		{golden("ecdsa-p256.key"), "this is a private key"},
		{slices.Concat(good, golden("ecdsa-p256.key")), "this is a private key"},
		{slices.Concat(good, golden("ed25519.pub")), "found 2 public keys"},
		{good[:100], "cut short"},
		{slices.Concat(good[:100], good), "cut short"},
		{bytes.ReplaceAll(good, []byte("\n"), []byte("\n# ")), "not base64"},
		{der.Bytes, "must be PEM text"},
		{block("PUBLIC KEY", der.Bytes[:50]), "is damaged"},
		{block("CERTIFICATE", der.Bytes), "is a certificate"},
		{block("PGP \x1b BLOCK", der.Bytes), `type PGP \x1b BLOCK, but no key`},
		{[]byte("ssh-ed25519 AAAA me"), "OpenSSH"},
		{block("OPENSSH PRIVATE KEY", der.Bytes), "OpenSSH"},
		{rsaOf(2047), "2047 bits is too weak"},
		{rsaOf(8193), "too large"},
		{must(cryptoutils.MarshalPublicKeyToPEM(must(ecdsa.GenerateKey(elliptic.P224(), rand.Reader)).Public())), "P-224 is not supported"},
		{must(cryptoutils.MarshalPublicKeyToPEM(must(ecdh.X25519().GenerateKey(rand.Reader)).Public())), "not supported"},
		{slices.Concat(good, bytes.Repeat([]byte("\n"), int(limits.KeyBytes.Max))), "past the limit"},
	} {
		verifier, err := keys.LoadVerifier(t.Context(), tempFile(t, c.data))
		wantError(t, err, c.want)
		if verifier != nil || errors.Is(err, keys.ErrUnavailable) {
			t.Errorf("%s: got a verifier, or ErrUnavailable", c.want)
		}
	}
}

func TestBadPrivateKeysAreExplained(t *testing.T) {
	traditional, _ := pem.Decode(golden("openssl-traditional.key"))
	traditional.Bytes = traditional.Bytes[1:]
	for want, data := range map[string][]byte{
		"this is a public key":  golden("ecdsa-p256.pub"),
		"found 2 private keys":  slices.Concat(golden("ed25519.key"), golden("rsa-2048.key")),
		"1024 bits is too weak": block("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(must(rsa.GenerateKey(rand.Reader, 1024)))),
		"cannot sign":           must(cryptoutils.MarshalPrivateKeyToPEM(must(ecdh.X25519().GenerateKey(rand.Reader)))),
		"is damaged, or is not": block("PRIVATE KEY", []byte("x")),
		"or the key is damaged": pem.EncodeToMemory(traditional),
	} {
		wantError(t, errorOf(keys.LoadSigner(t.Context(), tempFile(t, data), password("golden"))), want)
	}
}

func TestReferences(t *testing.T) {
	load := func(ref string) error { return errorOf(keys.LoadSigner(t.Context(), ref, nil)) }
	if err := load("testdata/absent.key"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v for an absent file", err)
	}
	wantError(t, load(""), "no key was given")
	wantError(t, load("testdata"), "key testdata: ")
	wantError(t, load("env://KEYS_TEST_UNSET"), "is not set")
	wantError(t, load("unheardof://key"), "sigstore-kms-unheardof")
	wantError(t, load("k8s://only-a-name"), "k8s://NAMESPACE/NAME")
	wantError(t, load("k8s://ns/../pods"), "k8s://NAMESPACE/NAME")
	wantError(t, load("awskms://key"), "awskms://[ENDPOINT]/")

	// A slip such as --key "$KEY" or --key "env://$KEY" must not copy the key into a log.
	text := string(golden("ed25519.key"))
	encoded := base64.StdEncoding.EncodeToString([]byte(text))
	for _, ref := range []string{text, encoded, "env://" + text, "env://" + encoded} {
		err := load(ref)
		wantError(t, err, "in place of its name")
		if strings.Contains(err.Error(), "BEGIN") || strings.Contains(err.Error(), encoded[:20]) {
			t.Errorf("the error quotes the key: %v", err)
		}
	}
}

func TestEnvironmentKeys(t *testing.T) {
	t.Setenv("KEYS_TEST_PRIVATE", string(golden("ml-dsa-44.key")))
	t.Setenv("KEYS_TEST_PUBLIC", savedForms(string(golden("ml-dsa-44.pub")))["base64"])
	signer := must(keys.LoadSigner(t.Context(), "env://KEYS_TEST_PRIVATE", password("golden")))
	roundTrip(t, signer, must(keys.LoadVerifier(t.Context(), "env://KEYS_TEST_PUBLIC")), message)
}

func FuzzParsePublicKey(f *testing.F) {
	for _, name := range []string{"ecdsa-p256.pub", "ed25519.pub", "rsa-2048.pub", "ml-dsa-44.pub", "openssl-traditional.key"} {
		for _, saved := range savedForms(string(golden(name))) {
			f.Add([]byte(saved))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		verifier, err := keys.ParsePublicKey(data)
		if err != nil {
			wantError(t, err, "")
			return
		}
		printed := must(keys.PublicPEM(t.Context(), tempFile(t, data), nil))
		if again := must(keys.ParsePublicKey(printed)); again.Fingerprint() != verifier.Fingerprint() {
			t.Errorf("printing changed the key to %s", printed)
		}
	})
}

func TestPKCS8CiphertextOfTheWrongLength(t *testing.T) {
	var envelope struct {
		Algorithm  asn1.RawValue
		Ciphertext []byte
	}
	original, _ := pem.Decode(golden("openssl-pkcs8.key"))
	must(asn1.Unmarshal(original.Bytes, &envelope))
	envelope.Ciphertext = envelope.Ciphertext[1:]
	path := tempFile(t, block(original.Type, must(asn1.Marshal(envelope))))
	wantError(t, errorOf(keys.LoadSigner(t.Context(), path, password("golden"))), "the key is damaged")
}
