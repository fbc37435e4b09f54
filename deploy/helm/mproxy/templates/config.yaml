apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "mproxy.metadata" . | nindent 2 }}
data:
  {{- merge (dict "mproxy.yaml" (printf "%s\n" (include "mproxy.config" .))) .Values.files | toYaml | nindent 2 }}
{{- if eq .Values.mode "mosquitto" }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "mproxy.fullname" . }}-mosquitto
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "mproxy.labels" . | nindent 4 }}
data:
  {{- dict "mosquitto.conf" (include "mproxy.mosquittoConfig" .) | toYaml | nindent 2 }}
{{- end }}
