apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: mproxy
  labels:
    app.kubernetes.io/name: mproxy
spec:
  maxUnavailable: 1
  # A pod that is not ready because its broker node is down must not hold up the draining of a machine.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: mproxy
