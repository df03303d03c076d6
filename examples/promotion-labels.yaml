# Lets a pipeline stamp an image as it moves from one stage to the next.
# Nothing that runs may change.
apiVersion: mtss.dev/v1alpha1
kind: ClusterModificationPolicy
metadata:
  name: promotion-labels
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
  allow:
    - name: promotion
      blocks: ["label:com.example.promotion.*", "annotation:com.example.promotion.*"]
      operations: [Add, Modify]
  validations:
    - expression: "changes.all(c, c.name != 'com.example.promotion.stage' || c.value in ['staging', 'production'])"
      message: the stage must be staging or production
