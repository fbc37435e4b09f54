{{- if ne .Values.mode "sidecar" }}
{{- $gateway := eq .Values.mode "gateway" }}
{{- $persistent := include "mproxy.persistent" . }}
{{- if and (not $gateway) (gt (int .Values.replicas) 1) }}
{{- fail "a second replica would be a second Mosquitto, with clients and messages of its own: use mode gateway" }}
{{- end }}
{{- $stateful := or $persistent (not $gateway) }}
apiVersion: apps/v1
kind: {{ if $stateful }}StatefulSet{{ else }}Deployment{{ end }}
metadata:
  {{- include "mproxy.metadata" . | nindent 2 }}
spec:
  replicas: {{ int .Values.replicas }}
  {{- if $gateway }}
  # So that the load balancer has a new pod before the next one goes.
  minReadySeconds: {{ int .Values.minReadySeconds }}
  {{- end }}
  {{- if $stateful }}
  serviceName: {{ include "mproxy.fullname" . }}-admin
  # Parallel replaces a pod that never became ready, but older clusters then ignore minReadySeconds.
  podManagementPolicy: {{ $gateway | ternary "OrderedReady" "Parallel" }}
  {{- else }}
  strategy:
    rollingUpdate: { maxSurge: 1, maxUnavailable: 0 }
  {{- end }}
  selector:
    matchLabels:
      {{- include "mproxy.podLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- $usual := dict "app.kubernetes.io/name" "mproxy" "app.kubernetes.io/instance" .Release.Name }}
        {{- merge (include "mproxy.podLabels" . | fromYaml) .Values.podLabels $usual | toYaml | nindent 8 }}
      annotations:
        {{- $default := dict "kubectl.kubernetes.io/default-container" "mproxy" }}
        {{- merge (include "mproxy.podAnnotations" . | fromYaml) .Values.podAnnotations $default | toYaml | nindent 8 }}
    spec:
      {{- mergeOverwrite (include "mproxy.ownPodSpec" . | fromYaml) .Values.podSpec | toYaml | nindent 6 }}
  {{- if $persistent }}
  {{- $claims := dict "mproxy-state" .Values.persistence.size }}
  {{- if not $gateway }}{{ $_ := set $claims "data" .Values.mosquitto.storageSize }}{{ end }}
  volumeClaimTemplates:
    {{- range $name, $size := $claims }}
    - metadata:
        name: {{ $name }}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: { storage: {{ quote $size }} }
    {{- end }}
  {{- end }}
{{- end }}
