# What the chart and deploy/kubernetes/sidecar have in common. It is here because Helm reads no file outside a chart.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - path: pod.yaml
    target:
      kind: Deployment|StatefulSet
      labelSelector: mproxy/sidecar!=false
configMapGenerator:
  - name: mproxy
    files: [mproxy.yaml]
    options:
      # Under the same name, a changed config is reloaded. Under a new one, the pod would be replaced.
      disableNameSuffixHash: true
