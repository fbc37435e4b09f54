{{- if not .Values.existingSecret }}
{{- $installed := lookup "v1" "Secret" .Release.Namespace (include "mproxy.fullname" .) }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "mproxy.metadata" . | nindent 2 }}
data:
  admin-token: {{ dig "data" "admin-token" (randAlphaNum 48 | b64enc) $installed | quote }}
  {{- /* mproxy takes a file that has become empty for a failed write, and would keep the last user. */}}
  passwd: {{ trim .Values.passwd | default "# no users" | printf "%s\n" | b64enc | quote }}
{{- else if .Values.passwd }}
{{- fail "passwd has no effect with existingSecret: put the password file in that Secret" }}
{{- end }}
