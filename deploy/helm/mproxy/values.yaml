# docs/guides/helm.md walks through these.

# mosquitto: one pod, with a Mosquitto of its own.
# gateway: pods in front of the broker at config.broker.url.
# sidecar: no pods. Another chart adds mproxy to its own, with the templates in templates/_pod.tpl.
mode: mosquitto

# No image is published: build deploy/Dockerfile, and push it to your registry.
image:
  repository: mproxy
  tag: "" # default: the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Sections of mproxy.yaml, except `listeners`. They are merged into shared/mproxy.yaml. But `auth` and `acl` replace its
# sections whole, so that no default rule is left among yours, and `false` leaves either out.
config: {}

# More files for /etc/mproxy, such as hooks, an ACL file or schemas: by name and text, or from ConfigMaps of yours.
files: {}
existingConfigMaps: []

# The text of a password file, for --set-file. It goes into a Secret with a random admin token.
passwd: ""
# A Secret of yours in place of that one, with the keys `admin-token` and, unless you replace config.auth, `passwd`.
existingSecret: ""
# More Secrets whose keys appear in /run/secrets/mproxy, such as a broker's password or tenants' tokens.
extraSecrets: []

tls:
  # A Secret with tls.crt and tls.key, mounted at /run/secrets/mproxy-tls.
  existingSecret: ""

# `port` is the Service's. `settings` has further keys of the listener, such as proxyProtocol or tls.clientCert.
# With `enabled: auto`, the plain listeners are on without tls.existingSecret, and the others with it.
listeners:
  mqtt: { enabled: auto, port: 1883, containerPort: 11883, settings: {} }
  ws: { enabled: auto, port: 8080, containerPort: 18080, settings: {} }
  mqtts: { enabled: auto, port: 8883, containerPort: 18883, settings: {} }
  wss: { enabled: auto, port: 8443, containerPort: 18443, settings: {} }

service:
  type: ClusterIP
  annotations: {}
  # For the other types. Local lets mproxy see devices' addresses.
  externalTrafficPolicy: Local
  loadBalancerSourceRanges: []

# A claim for /var/lib/mproxy, which holds bans, and audit and traffic files if you put them there. Without one, they last
# as long as the pod. With `auto`, mode mosquitto has one. A gateway with one is a StatefulSet, and otherwise a Deployment.
persistence:
  enabled: auto
  size: 2Gi
  storageClass: ""

# For a gateway.
replicas: 1
minReadySeconds: 10
# It applies where there is more than one replica.
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

mosquitto:
  image: eclipse-mosquitto:2.0
  # Lines to add to files/mosquitto.conf.
  extraConfig: ""
  resources:
    requests: { cpu: 100m, memory: 128Mi }
    limits: { memory: 512Mi }
  # Twice its memory, and some: it writes the new database before it removes the old.
  storageSize: 2Gi

networkPolicy:
  enabled: false
  # Who may reach the listeners, and the admin server: `anywhere`, or a list of peers. An empty list admits nobody.
  devicesFrom: anywhere
  adminFrom: [{ podSelector: {} }]
  # More rules, such as for the other ports of a broker in the same pod.
  extraIngress: []
  # `anywhere`, or a list of egress rules. Remember DNS and the broker.
  egress: anywhere

# Both need the Prometheus Operator. `labels` are those by which your Prometheus selects them.
serviceMonitor:
  enabled: false
  labels: {}
  # More keys of the endpoint, such as `authorization`.
  endpoint: { interval: 30s }
alerts:
  enabled: false
  labels: {}
  # Names of alerts to leave out.
  disabled: []

# Merged into those of shared/pod.yaml.
resources: {}
securityContext: {}

env: []
extraVolumes: []
extraVolumeMounts: []
podLabels: {}
podAnnotations: {}
# Merged into the pod's spec: nodeSelector, tolerations, affinity, priorityClassName and so on.
podSpec: {}
fullnameOverride: ""
