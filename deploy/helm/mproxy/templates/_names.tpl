{{/* Short enough for a StatefulSet, whose name goes into a label with a hash after it. */}}
{{- define "mproxy.fullname" -}}
{{- $name := contains "mproxy" .Release.Name | ternary .Release.Name (printf "%s-mproxy" .Release.Name) -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 52 | trimSuffix "-" -}}
{{- end -}}

{{- define "mproxy.labels" -}}
app.kubernetes.io/name: mproxy
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{ include "mproxy.podLabels" . }}
{{- end -}}

{{/* The metadata of an object that has the release's name. */}}
{{- define "mproxy.metadata" -}}
name: {{ include "mproxy.fullname" . | quote }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "mproxy.labels" . | nindent 2 }}
{{- end -}}
