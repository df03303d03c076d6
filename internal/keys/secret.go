package keys

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"k8s.io/apimachinery/pkg/util/validation"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	"github.com/mtss-oci/mtss-oci/internal/limits"
)

// The entries of a Secret, as cosign names them.
const (
	secretPrivateKey = "cosign.key"
	secretPublicKey  = "cosign.pub"
	secretPassword   = "cosign.password"
)

// A secretRef names a Kubernetes Secret. It is read with plain HTTP calls,
// because registering the typed client's scheme would slow every start of the CLI.
type secretRef struct{ namespace, name string }

type secretObject struct {
	APIVersion string `json:"apiVersion"`
	Kind       string `json:"kind"`
	Metadata   struct {
		Name string `json:"name"`
	} `json:"metadata"`
	Immutable bool              `json:"immutable"`
	Data      map[string][]byte `json:"data"`
}

func parseSecretRef(path string) (secretRef, error) {
	namespace, name, _ := strings.Cut(path, "/")
	if len(validation.IsDNS1123Label(namespace))+len(validation.IsDNS1123Subdomain(name)) > 0 {
		return secretRef{}, errors.New("a Secret is named as k8s://NAMESPACE/NAME")
	}
	return secretRef{namespace, name}, nil
}

func (s secretRef) publicKey(ctx context.Context) (*publicKey, error) {
	data, err := s.read(ctx)
	if err != nil {
		return nil, err
	}
	switch {
	case data[secretPublicKey] != nil:
		return parsePublicKey(data[secretPublicKey])
	case data[secretPrivateKey] != nil:
		return nil, fmt.Errorf("the Secret has no entry %s: %w", secretPublicKey, errPrivateKey)
	}
	return nil, fmt.Errorf("the Secret has no entry %s", secretPublicKey)
}

func (s secretRef) signer(ctx context.Context, password func() ([]byte, error)) (*keySigner, error) {
	data, err := s.read(ctx)
	if err != nil {
		return nil, err
	}
	if data[secretPrivateKey] == nil {
		return nil, fmt.Errorf("the Secret has no entry %s", secretPrivateKey)
	}
	file, err := parseKeyFile(data[secretPrivateKey])
	if err != nil {
		return nil, err
	}
	if stored, found := data[secretPassword]; found {
		password = func() ([]byte, error) { return stored, nil }
	}
	return file.signer(ctx, password)
}

func (s secretRef) generate(ctx context.Context, algorithm string, password func() ([]byte, error)) (_ []byte, err error) {
	if algorithm, err = ParseAlgorithm(algorithm); err != nil {
		return nil, err
	}
	var stored []byte
	if password != nil {
		if stored, err = password(); err != nil {
			return nil, err
		}
	}
	private, public, err := Generate(algorithm, stored)
	if err != nil {
		return nil, err
	}
	secret := secretObject{APIVersion: "v1", Kind: "Secret", Immutable: true, Data: map[string][]byte{
		secretPrivateKey: private, secretPublicKey: public, secretPassword: append([]byte{}, stored...),
	}}
	secret.Metadata.Name = s.name
	body, err := json.Marshal(secret)
	if err != nil {
		return nil, err
	}
	if _, err := s.request(ctx, http.MethodPost, "", body); errors.Is(err, errSecretExists) {
		return nil, errSecretExists
	} else if err != nil {
		return nil, err
	}
	return public, nil
}

var errSecretExists = errors.New("the Secret exists and was left alone; choose another name, or delete it first")

func (s secretRef) read(ctx context.Context) (map[string][]byte, error) {
	secret, err := s.request(ctx, http.MethodGet, s.name, nil)
	return secret.Data, err
}

func (s secretRef) request(ctx context.Context, method, name string, body []byte) (secretObject, error) {
	return callRemote(ctx, func(ctx context.Context) (secret secretObject, err error) {
		config, err := clientcmd.NewNonInteractiveDeferredLoadingClientConfig(clientcmd.NewDefaultClientConfigLoadingRules(), &clientcmd.ConfigOverrides{}).ClientConfig()
		if clientcmd.IsEmptyConfig(err) {
			return secret, errors.New("no cluster is configured; set KUBECONFIG")
		} else if err != nil {
			return secret, fmt.Errorf("reading the kubeconfig: %w", err)
		}
		client, err := rest.HTTPClientFor(config)
		if err != nil {
			return secret, err
		}
		server, _, err := rest.DefaultServerUrlFor(config)
		if err != nil {
			return secret, err
		}
		address := server.JoinPath("api/v1/namespaces", s.namespace, "secrets", name)
		request, err := http.NewRequestWithContext(ctx, method, address.String(), bytes.NewReader(body))
		if err != nil {
			return secret, err
		}
		request.Header.Set("Content-Type", "application/json")
		request.Header.Set("Accept", "application/json")
		response, err := client.Do(request)
		if err != nil {
			return secret, err
		}
		defer func() { _ = response.Body.Close() }()
		return decodeSecret(response)
	})
}

func decodeSecret(response *http.Response) (secret secretObject, err error) {
	// Kubernetes caps a Secret at the size of a key file; base64 and annotations add to that.
	decoder := json.NewDecoder(io.LimitReader(response.Body, 4*limits.KeyBytes.Max))
	switch response.StatusCode {
	case http.StatusOK, http.StatusCreated:
		err = decoder.Decode(&secret)
		return secret, err
	case http.StatusConflict:
		return secret, errSecretExists
	}
	var status struct{ Message string }
	if decoder.Decode(&status) != nil || status.Message == "" {
		status.Message = response.Status
	}
	return secret, fmt.Errorf("the API server answered: %s", status.Message)
}
