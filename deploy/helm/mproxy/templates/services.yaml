apiVersion: v1
kind: Service
metadata:
  {{- include "mproxy.metadata" . | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{ toJson . }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  {{- if ne .Values.service.type "ClusterIP" }}
  externalTrafficPolicy: {{ .Values.service.externalTrafficPolicy }}
  {{- end }}
  {{- with .Values.service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector:
    {{- include "mproxy.podLabels" . | nindent 4 }}
  ports:
    {{- range (include "mproxy.listeners" . | fromYaml).list }}
    - { name: {{ .scheme }}, port: {{ int .port }}, targetPort: mproxy-{{ .scheme }} }
    {{- end }}
---
# Apart from the other, so that making that one a LoadBalancer does not expose the admin server.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "mproxy.fullname" . }}-admin
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "mproxy.labels" . | nindent 4 }}
    app.kubernetes.io/component: admin
spec:
  clusterIP: None
  # A pod that is draining, or has lost its broker, is still to be scraped.
  publishNotReadyAddresses: true
  selector:
    {{- include "mproxy.podLabels" . | nindent 4 }}
  ports:
    - { name: admin, port: 9183, targetPort: mproxy-admin }
