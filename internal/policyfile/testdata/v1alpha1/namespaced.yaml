# Frozen: every later version must read this file, with the same meaning.
apiVersion: mtss.dev/v1alpha1
kind: ModificationPolicy
metadata:
  name: team
  namespace: default
spec:
  images: ["**"]
  mode: Audit
  signers:
    - secretRef: {name: team-key}
    - keyless: {issuer: "https://issuer.example", subject: a, trustedRoot: {configMapRef: {name: root}}}
