{{- with .Values.registries.caBundle -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mtss.metadata" $ | nindent 2 }}
data:
  ca.crt: {{ quote . }}
{{- end }}
