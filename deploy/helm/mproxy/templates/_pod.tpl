{{/*
The four parts of a pod that runs mproxy. A chart that depends on this one includes each with `.Subcharts.mproxy`.
*/}}

{{- define "mproxy.podLabels" -}}
mproxy/instance: {{ include "mproxy.fullname" . | quote }}
{{- end -}}

{{- define "mproxy.podAnnotations" -}}
mproxy/restart-checksum: {{ include "mproxy.restartChecksum" . | quote }}
{{- end -}}

{{/* One item of `containers`. */}}
{{- define "mproxy.container" -}}
{{- $container := first (.Files.Get "shared/pod.yaml" | fromYaml).spec.template.spec.containers -}}
{{- $ports := list -}}
{{- range (include "mproxy.listeners" . | fromYaml).list -}}
  {{- $ports = append $ports (dict "name" (printf "mproxy-%s" .scheme) "containerPort" .containerPort) -}}
{{- end -}}
{{- $mounts := concat $container.volumeMounts .Values.extraVolumeMounts -}}
{{- if .Values.tls.existingSecret -}}
  {{- $mounts = append $mounts (dict "name" "mproxy-tls" "mountPath" "/run/secrets/mproxy-tls" "readOnly" true) -}}
{{- end -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{- $container = mergeOverwrite $container (dict
  "image" (printf "%s:%s" .Values.image.repository $tag)
  "imagePullPolicy" .Values.image.pullPolicy
  "ports" (append $ports (last $container.ports))
  "volumeMounts" $mounts
  "resources" .Values.resources
  "securityContext" .Values.securityContext
) -}}
{{- with .Values.env }}{{ $_ := set $container "env" . }}{{ end -}}
{{- if eq .Values.mode "gateway" -}}
  {{- /* SIGTERM closes the listeners, so it waits until the Service has stopped sending clients here. */ -}}
  {{- $_ := set $container "lifecycle" (dict "preStop" (dict "exec" (dict "command" (list "sleep" "5")))) -}}
{{- end -}}
{{- toYaml (list $container) -}}
{{- end -}}

{{/* Items of `volumes`. With persistence.enabled, the workload must bring a volume or a claim named mproxy-state. */}}
{{- define "mproxy.volumes" -}}
{{- $name := include "mproxy.fullname" . -}}
- name: mproxy-config
  projected:
    sources:
      {{- range prepend .Values.existingConfigMaps $name }}
      - configMap: { name: {{ quote . }} }
      {{- end }}
- name: mproxy-secrets
  projected:
    sources:
      {{- range prepend .Values.extraSecrets (.Values.existingSecret | default $name) }}
      - secret: { name: {{ quote . }} }
      {{- end }}
{{- with .Values.tls.existingSecret }}
- name: mproxy-tls
  secret: { secretName: {{ quote . }} }
{{- end }}
{{- if not (include "mproxy.persistent" .) }}
- name: mproxy-state
  emptyDir: {}
{{- end }}
{{- with .Values.extraVolumes }}
{{ toYaml . }}
{{- end }}
{{- end -}}
