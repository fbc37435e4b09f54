# mproxy and Mosquitto in one pod. It waits for the Secret `mproxy`: see docs/reference/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - statefulset.yaml
  - services.yaml
configMapGenerator:
  - name: mproxy
    files: [mproxy.yaml]
  - name: mproxy-mosquitto
    files: [mosquitto.conf]
generatorOptions:
  # Under the same name, a changed config is reloaded. Under a new one, the pod would be replaced, and its clients dropped.
  disableNameSuffixHash: true
