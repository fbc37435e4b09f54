{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- mergeOverwrite (include "mproxy.metadata" . | fromYaml) (dict "labels" .Values.serviceMonitor.labels) | toYaml | nindent 2 }}
spec:
  # The alerts expect the job `mproxy`.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "mproxy.podLabels" . | nindent 6 }}
      app.kubernetes.io/component: admin
  endpoints:
    {{- merge (dict "port" "admin" "path" "/metrics") .Values.serviceMonitor.endpoint | list | toYaml | nindent 4 }}
{{- end }}
