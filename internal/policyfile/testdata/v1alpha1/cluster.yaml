# Frozen: every later version must read this file, with the same meaning.
apiVersion: mtss.dev/v1alpha1
kind: ClusterModificationPolicy
metadata:
  name: every-field
spec:
  images: ["registry.example.com/vendor/**", nginx, "*.example.org:5000/*"]
  excludeImages: ["registry.example.com/vendor/test-*"]
  namespaceSelector:
    matchLabels: {stage: production}
    matchExpressions: [{key: team, operator: NotIn, values: [lab]}]
  mode: Warn
  signers:
    - name: file
      publicKey: |
        -----BEGIN PUBLIC KEY-----
        MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAETLhVQPTwtd2Yxz7K84WI+oDIRr++
        hnT5SSBXDXeKoKlWaASQsTtelh2VDqlS6TcE5kkHMm8zAxtHHz+YIaBz4w==
        -----END PUBLIC KEY-----
    - {name: secret, secretRef: {name: vendor, namespace: keys, key: vendor.pub}}
    - {name: aws, kms: "awskms:///alias/vendor"}
    - {name: gcp, kms: "gcpkms://projects/p/locations/l/keyRings/r/cryptoKeys/k"}
    - {name: azure, kms: "azurekms://vendor.vault.azure.net/key"}
    - {name: vault, kms: "hashivault://vendor"}
    - name: public
      keyless: {issuer: "https://issuer.example", subject: ci@example.com, trustedRoot: {tuf: {}}}
    - name: mirror
      keyless:
        issuer: https://issuer.example
        subjectPattern: 'https://git\.example/vendor/.+'
        trustedRoot: {tuf: {mirror: "https://tuf.example", root: "{}"}}
    - name: inline
      keyless: {issuer: "https://issuer.example", subject: a, trustedRoot: {inline: "{}"}}
    - keyless: {issuer: "https://issuer.example", subject: b, trustedRoot: {configMapRef: {name: root, namespace: keys, key: root.json}}}
  threshold: 2
  allow:
    - name: site
      blocks: ["env:LOG_*", "label:team", "annotation:a.*", "config:User", "file:/etc/app/**", 'file:/usr/bin/\[', 'file:/\x0a', "layer:2", "chunk:*"]
      except: ["file:/etc/app/**/*.key"]
      operations: [Add, Modify, Remove, Redact]
      permit: [Symlink, Executable, Privileged]
      maxChanges: 3
    - blocks: ["file:/usr/bin/app"]
      signedBy: [{name: platform, secretRef: {name: platform, namespace: keys}}]
  maxChanges: 8
  validations:
    - expression: >-
        changes.all(c, c.block == c.kind + ':' + c.name && c.operation != 'Redact' && c.value != 'trace' &&
        !(c.suspected && c.symlink && c.executable && c.privileged && c.directory && c.plainParent))
      message: no tracing
  signatureRepositories: [registry.example.com/signatures]
  originals: ["registry.example.com/vendor/app:1.0", "nginx@sha256:aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"]
  rebase:
    repositories: ["registry.example.com/base/*"]
    signers: [{name: base, secretRef: {name: base, namespace: keys}}]
  require:
    repository: registry.example.com/vendor/*
    annotations: {stage: release, empty: ""}
    maxAge: 90d12h30m15s
  revoked: ["sha256:bbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbbb"]
