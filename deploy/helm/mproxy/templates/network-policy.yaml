{{- if .Values.networkPolicy.enabled }}
{{- $policy := .Values.networkPolicy }}
{{- $listeners := list }}
{{- range (include "mproxy.listeners" . | fromYaml).list }}
  {{- $listeners = append $listeners (dict "port" .containerPort) }}
{{- end }}
{{- $ingress := $policy.extraIngress }}
{{- range list (dict "from" $policy.devicesFrom "ports" $listeners) (dict "from" $policy.adminFrom "ports" (list (dict "port" 9183))) }}
  {{- /* To Kubernetes, an empty `from` means everyone. So an empty list of ours gets no rule. */}}
  {{- if kindIs "string" .from }}{{ $ingress = append $ingress (omit . "from") }}
  {{- else if .from }}{{ $ingress = append $ingress . }}
  {{- end }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "mproxy.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "mproxy.podLabels" . | nindent 6 }}
  ingress:
    {{- toYaml $ingress | nindent 4 }}
  {{- if kindIs "string" $policy.egress }}
  policyTypes: [Ingress]
  {{- else }}
  policyTypes: [Ingress, Egress]
  egress:
    {{- toYaml $policy.egress | nindent 4 }}
  {{- end }}
{{- end }}
