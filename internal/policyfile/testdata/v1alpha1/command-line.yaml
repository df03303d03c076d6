# Frozen: every later version of verify --policy must read this file, with the same meaning.
apiVersion: mtss.dev/v1alpha1
kind: ClusterModificationPolicy
metadata:
  name: local
spec:
  images: ["**"]
  signers:
    - keyless: {issuer: "https://issuer.example", subject: a, trustedRoot: {file: trusted_root.json}}
  signatureRepositories: ["oci:signatures"]
  originals: ["docker-archive:app.tar"]
