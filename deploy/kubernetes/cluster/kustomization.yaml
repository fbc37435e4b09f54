# Three mproxy pods and no Mosquitto, in front of a clustered broker that you run. mproxy.yaml says where that is.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
  - disruption-budget.yaml
patches:
  - path: statefulset.yaml
  - path: no-mosquitto-config.yaml
configMapGenerator:
  - name: mproxy
    behavior: replace
    files: [mproxy.yaml]
generatorOptions:
  disableNameSuffixHash: true
