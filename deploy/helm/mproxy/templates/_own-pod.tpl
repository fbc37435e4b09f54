{{/* The spec of the chart's own pod, before podSpec is merged into it. */}}
{{- define "mproxy.ownPodSpec" -}}
terminationGracePeriodSeconds: {{ include "mproxy.gracePeriod" . }}
enableServiceLinks: false
automountServiceAccountToken: false
securityContext:
  runAsNonRoot: true
  fsGroup: 1883
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: { type: RuntimeDefault }
{{- with .Values.imagePullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- if eq .Values.mode "gateway" }}
topologySpreadConstraints:
  - topologyKey: kubernetes.io/hostname
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- include "mproxy.podLabels" . | nindent 8 }}
{{- else }}
initContainers:
  {{- include "mproxy.mosquittoContainer" . | nindent 2 }}
{{- end }}
containers:
  {{- include "mproxy.container" . | nindent 2 }}
volumes:
  {{- include "mproxy.volumes" . | nindent 2 }}
  {{- if eq .Values.mode "mosquitto" }}
  - name: mosquitto-config
    configMap: { name: {{ include "mproxy.fullname" . }}-mosquitto }
  {{- if not (include "mproxy.persistent" .) }}
  - name: data
    emptyDir: {}
  {{- end }}
  {{- end }}
{{- end -}}

{{/* A native sidecar starts first and stops last, so the broker is up for the whole drain. */}}
{{- define "mproxy.mosquittoContainer" -}}
- name: mosquitto
  restartPolicy: Always
  image: {{ .Values.mosquitto.image | quote }}
  # A container may start with a soft limit of 1,024 open files. Node raises its own, and Mosquitto does not.
  command: [sh, -c, 'ulimit -S -n "$(ulimit -H -n)"; exec mosquitto -c /mosquitto/config/mosquitto.conf']
  # The kubelet cannot reach the pod's loopback, so these run inside.
  startupProbe:
    exec:
      command: [mosquitto_sub, -h, 127.0.0.1, -p, "1884", -t, probe, -E]
    periodSeconds: 1
    timeoutSeconds: 5
    failureThreshold: 120
  livenessProbe:
    exec:
      command: [mosquitto_sub, -h, 127.0.0.1, -p, "1884", -t, probe, -E]
    periodSeconds: 10
    timeoutSeconds: 5
    failureThreshold: 6
  resources: {{ toJson .Values.mosquitto.resources }}
  securityContext:
    runAsUser: 1883
    runAsGroup: 1883
    readOnlyRootFilesystem: true
    allowPrivilegeEscalation: false
    capabilities: { drop: [ALL] }
  volumeMounts:
    - { name: mosquitto-config, mountPath: /mosquitto/config, readOnly: true }
    - { name: data, mountPath: /mosquitto/data }
{{- end -}}
