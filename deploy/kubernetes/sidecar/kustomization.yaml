# Adds mproxy to each Deployment and StatefulSet that lacks the label mproxy/sidecar: "false". It waits for the Secret
# `mproxy`: see docs/guides/sidecar.md.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
components:
  - ../../helm/mproxy/shared
resources:
  - services.yaml
