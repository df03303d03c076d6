# Admits the vendor's images however a mirror repackaged them: recompressed,
# converted, squashed or cut down to one platform. With no allow rule, no block
# may change.
apiVersion: mtss.dev/v1alpha1
kind: ClusterModificationPolicy
metadata:
  name: mirror-only
spec:
  images: ["registry.example.com/vendor/**"]
  signers:
    - name: vendor
      # EXAMPLE KEY, with no private half. Replace it with the real public key.
      publicKey: |
        -----BEGIN PUBLIC KEY-----
        MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEMETBPexOngLTw1o8KMOMk8fh7Pnc
        gPSPQ/0M7P/giF+7YmSNDqt/AxA/RDWGP2Yn5LxkIAiCvUE2efItlfXf0w==
        -----END PUBLIC KEY-----
