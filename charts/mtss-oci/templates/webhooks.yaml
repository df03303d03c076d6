{{- $name := include "mtss.name" . -}}
# Neither webhook states a caBundle, so applying them again keeps the injected one.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  {{- include "mtss.webhookMetadata" . | nindent 2 }}
webhooks:
  # No matchCondition skips Pods that are pinned already: a skipped webhook is
  # not reinvoked, so a sidecar that is injected later would stay unpinned.
  - name: pin.mtss.dev
    {{- include "mtss.webhook" . | nindent 4 }}
    sideEffects: None
    reinvocationPolicy: IfNeeded
    clientConfig:
      service: {name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}, path: /mutate}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [pods, pods/ephemeralcontainers]
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  {{- include "mtss.webhookMetadata" . | nindent 2 }}
webhooks:
  - name: verify.mtss.dev
    {{- include "mtss.webhook" . | nindent 4 }}
    sideEffects: NoneOnDryRun
    clientConfig:
      service: {name: {{ $name }}, namespace: {{ .Release.Namespace | quote }}, path: /validate}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [pods, pods/ephemeralcontainers, replicationcontrollers]
      - apiGroups: [apps]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [daemonsets, deployments, replicasets, statefulsets]
      - apiGroups: [batch]
        apiVersions: [v1]
        operations: [CREATE, UPDATE]
        resources: [cronjobs, jobs]
