{{- $name := include "mtss.name" . -}}
{{- if not .Values.certificates.certManager.enabled -}}
# The webhook fills this in. It has no data here, so applying it again loses nothing.
apiVersion: v1
kind: Secret
metadata:
  namespace: {{ .Release.Namespace | quote }}
  name: {{ $name }}-tls
  labels:
    {{- include "mtss.labels" . | nindent 4 }}
{{- else -}}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "mtss.metadata" . | nindent 2 }}
spec:
  secretName: {{ $name }}-cert-manager
  dnsNames: [{{ $name }}.{{ .Release.Namespace }}.svc]
  duration: {{ .Values.certificates.lifetime }}
  issuerRef: {{ .Values.certificates.certManager.issuerRef | default (dict "name" $name) | toJson }}
{{- if not .Values.certificates.certManager.issuerRef }}
---
# A CA of its own, so that a renewed certificate needs no new caBundle.
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "mtss.metadata" . | nindent 2 }}
spec:
  ca: {secretName: {{ $name }}-ca}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  namespace: {{ .Release.Namespace | quote }}
  name: {{ $name }}-ca
  labels:
    {{- include "mtss.labels" . | nindent 4 }}
spec:
  isCA: true
  commonName: {{ $name }}-ca
  secretName: {{ $name }}-ca
  duration: 87600h
  privateKey: {rotationPolicy: Never}
  issuerRef: {name: {{ $name }}-root}
---
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  namespace: {{ .Release.Namespace | quote }}
  name: {{ $name }}-root
  labels:
    {{- include "mtss.labels" . | nindent 4 }}
spec:
  selfSigned: {}
{{- end }}
{{- end }}
