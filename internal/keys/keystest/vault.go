package keystest

import (
	"crypto"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"net/http"
)

func (k *KMS) serveVault() http.Handler {
	k.Env = Env{"VAULT_ADDR=https://" + k.Host, "VAULT_TOKEN=" + secretToken, "VAULT_AGENT_ADDR=", "TRANSIT_SECRET_ENGINE_PATH=transit"}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /v1/transit/keys/{name}", func(w http.ResponseWriter, r *http.Request) {
		key, found := k.key(r.PathValue("name"))
		if !found {
			reply(w, http.StatusNotFound, object{"errors": []string{}})
			return
		}
		version := object{"public_key": string(publicPEM(key.Signer))}
		if public, ok := key.Signer.Public().(ed25519.PublicKey); ok {
			version = object{"name": "ed25519", "public_key": []byte(public)}
		}
		reply(w, http.StatusOK, object{"data": object{"latest_version": 2, "keys": object{"2": version}}})
	})
	mux.HandleFunc("PUT /v1/transit/keys/{name}", func(w http.ResponseWriter, r *http.Request) {
		var in struct{ Type string }
		check(json.NewDecoder(r.Body).Decode(&in))
		if _, found := k.key(r.PathValue("name")); !found {
			k.create(r.PathValue("name"), in.Type)
		}
		w.WriteHeader(http.StatusNoContent)
	})
	mux.HandleFunc("PUT /v1/transit/sign/{name}", k.signVault)
	mux.HandleFunc("PUT /v1/transit/sign/{name}/{hash}", k.signVault)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Vault-Token") != secretToken {
			reply(w, http.StatusForbidden, object{"errors": []string{"permission denied"}})
			return
		}
		mux.ServeHTTP(w, r)
	})
}

func (k *KMS) signVault(w http.ResponseWriter, r *http.Request) {
	var in struct {
		Input     []byte
		Prehashed bool
		Padding   string `json:"signature_algorithm"`
	}
	check(json.NewDecoder(r.Body).Decode(&in))
	key, found := k.key(r.PathValue("name"))
	key.Hash = map[string]crypto.Hash{"": crypto.SHA256, "sha2-256": crypto.SHA256, "sha2-384": crypto.SHA384, "sha2-512": crypto.SHA512}[r.PathValue("hash")]
	key.PSS = in.Padding != "pkcs1v15"
	_, isEd25519 := key.Signer.(ed25519.PrivateKey)
	switch {
	case !found || isEd25519 && in.Prehashed: // only Vault Enterprise has Ed25519ph
		reply(w, http.StatusBadRequest, object{"errors": []string{"no such key, or it cannot sign a prehashed input"}})
		return
	case isEd25519:
		key.Hash = 0
	case !in.Prehashed:
		state := key.Hash.New()
		state.Write(in.Input)
		in.Input = state.Sum(nil)
	}
	signature, err := k.sign(key, in.Input)
	if err != nil {
		reply(w, http.StatusBadRequest, object{"errors": []string{err.Error()}})
		return
	}
	reply(w, http.StatusOK, object{"data": object{"signature": "vault:v2:" + base64.StdEncoding.EncodeToString(signature)}})
}
