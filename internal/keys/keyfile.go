package keys

import (
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/mtss-oci/mtss-oci/internal/limits"
	"github.com/mtss-oci/mtss-oci/internal/text"
)

const pemBegin = "-----BEGIN "

// A keyFile is the key blocks of a PEM text. It holds at least one.
type keyFile struct{ public, private []*pem.Block }

// parseKeyFile never quotes data in an error, since it may be a private key.
func parseKeyFile(data []byte) (keyFile, error) {
	rest, err := pemText(data)
	if err != nil {
		return keyFile{}, err
	}
	var file keyFile
	var other string
	for strings.Contains(rest, pemBegin) {
		var block *pem.Block
		if block, rest, err = nextBlock(rest); err != nil {
			return keyFile{}, err
		}
		switch {
		case block.Type == "OPENSSH PRIVATE KEY":
			return keyFile{}, errors.New("OpenSSH keys are not supported; make a key with mtss-oci keygen")
		case strings.HasSuffix(block.Type, "PRIVATE KEY"):
			file.private = append(file.private, block)
		case strings.HasSuffix(block.Type, "PUBLIC KEY"):
			file.public = append(file.public, block)
		default:
			other = block.Type
		}
	}
	switch {
	case len(file.public)+len(file.private) > 0:
		return file, nil
	case other == "CERTIFICATE":
		return keyFile{}, errors.New("this is a certificate, not a key; extract its key with openssl x509 -pubkey -noout")
	}
	return keyFile{}, fmt.Errorf("found a PEM block of type %s, but no key", text.Clip(other, 40))
}

// pemText undoes what editors, shells and CI settings do to PEM.
func pemText(data []byte) (string, error) {
	if err := limits.KeyBytes.Check(int64(len(data))); err != nil {
		return "", err
	}
	decoded, err := text.Decode(data)
	if err != nil {
		return "", fmt.Errorf("a key must be PEM text (openssl pkey -inform DER converts a binary one): %w", err)
	}
	content := string(decoded)
	// Secrets and masked CI variables hold the whole file in base64.
	if inner, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(content), "")); err == nil {
		if inner, err = text.Decode(inner); err == nil && strings.Contains(string(inner), pemBegin) {
			content = string(inner)
		}
	}
	switch {
	case strings.Contains(content, pemBegin):
		return strings.NewReplacer(`\r`, "", `\n`, "\n").Replace(content), nil
	case strings.TrimSpace(content) == "":
		return "", errors.New("the key is empty")
	case strings.HasPrefix(content, "ssh-"), strings.HasPrefix(content, "ecdsa-sha2-"):
		return "", errors.New("OpenSSH keys are not supported; make a key with mtss-oci keygen")
	}
	return "", errors.New("no PEM key found; a key starts with a line such as -----BEGIN PUBLIC KEY-----")
}

// nextBlock reads the first PEM block of content, which may be indented or on one line.
func nextBlock(content string) (block *pem.Block, rest string, err error) {
	_, rest, _ = strings.Cut(content, pemBegin)
	label, rest, _ := strings.Cut(rest, "-----")
	end := "-----END " + label + "-----"
	body, rest, found := strings.Cut(rest, end)
	if !found || strings.Contains(body, "-----") {
		return nil, "", errors.New("the PEM text is cut short: a BEGIN line has no matching END line; copy the whole key again")
	}
	lines := []string{pemBegin + label + "-----"}
	for line := range strings.Lines(body) {
		if strings.Contains(line, ":") { // a header of OpenSSL's traditional encrypted format
			lines = append(lines, strings.TrimSpace(line))
		} else {
			lines = append(lines, strings.Fields(line)...)
		}
	}
	if block, _ = pem.Decode([]byte(strings.Join(append(lines, end), "\n"))); block == nil {
		return nil, "", errors.New("the text between BEGIN and END is not base64; copy the whole key again")
	}
	return block, rest, nil
}
