# Allows what COPY and RUN update-ca-certificates do on Debian and Ubuntu.
# A policy sees that a file changed, not what is in it, so whoever can push can
# add any CA. To stop that, add signedBy as in countersigned-patch.yaml.
apiVersion: mtss.dev/v1alpha1
kind: ClusterModificationPolicy
metadata:
  name: corporate-ca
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
    - name: certificates
      blocks: ["file:/usr/local/share/ca-certificates/*.crt"]
      operations: [Add]
      maxChanges: 2
    - name: bundle
      blocks: ["file:/etc/ssl/certs/ca-certificates.crt"]
      operations: [Modify]
    - name: links
      blocks: ["file:/etc/ssl/certs/*.pem", "file:/etc/ssl/certs/*.0"]
      operations: [Add]
      permit: [Symlink]
      maxChanges: 4
