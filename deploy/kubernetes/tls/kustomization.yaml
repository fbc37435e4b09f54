# The base with TLS listeners in place of the plain ones. It also waits for the Secret `mproxy-tls`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base
patches:
  - path: statefulset.yaml
  - path: service.yaml
configMapGenerator:
  - name: mproxy
    behavior: replace
    files: [mproxy.yaml]
generatorOptions:
  disableNameSuffixHash: true
