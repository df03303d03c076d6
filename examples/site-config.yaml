# Lets a site set logging variables and edit the application's configuration,
# but not how it authenticates.
apiVersion: mtss.dev/v1alpha1
kind: ClusterModificationPolicy
metadata:
  name: site-config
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
    - name: site-config
      blocks: ["env:LOG_*", "file:/etc/app/**"]
      except: ["file:/etc/app/auth.yaml"]
  maxChanges: 8
  validations:
    - expression: "changes.all(c, c.block != 'env:LOG_LEVEL' || c.value in ['info', 'debug'])"
      message: LOG_LEVEL must be info or debug
