{{- if .Values.alerts.enabled }}
{{- if not .Values.serviceMonitor.enabled }}{{ fail "alerts.enabled needs serviceMonitor.enabled" }}{{ end }}
{{- /* Each metric is narrowed to this release, so that two releases do not alert for each other. */}}
{{- $scope := printf "namespace=%q,service=\"%s-admin\"" .Release.Namespace (include "mproxy.fullname" .) }}
{{- $unknown := .Values.alerts.disabled }}
{{- $file := .Files.Get "files/alerts.yaml" | fromYaml }}
{{- range $group := $file.groups }}
  {{- $rules := list }}
  {{- range $rule := $group.rules }}
    {{- $unknown = without $unknown $rule.alert }}
    {{- $expr := regexReplaceAll "\\b(mproxy_\\w+|up)\\b" $rule.expr (printf "${1}{%s}" $scope) | replace "}{" "," }}
    {{- if not (has $rule.alert $.Values.alerts.disabled) }}{{ $rules = append $rules (set $rule "expr" $expr) }}{{ end }}
  {{- end }}
  {{- $_ := set $group "rules" $rules }}
{{- end }}
{{- with $unknown }}{{ fail (printf "alerts.disabled: there is no alert named %s" (first .)) }}{{ end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- mergeOverwrite (include "mproxy.metadata" . | fromYaml) (dict "labels" .Values.alerts.labels) | toYaml | nindent 2 }}
spec:
  {{- toYaml $file | nindent 2 }}
{{- end }}
