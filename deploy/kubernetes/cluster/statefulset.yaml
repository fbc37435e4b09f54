apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mproxy
spec:
  replicas: 3 # as many as the broker has nodes
  # So that the load balancer has a new pod before the next one goes.
  minReadySeconds: 10
  podManagementPolicy: OrderedReady # under Parallel, older clusters ignore minReadySeconds
  volumeClaimTemplates: null
  template:
    spec:
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: mproxy
      initContainers: null
      containers:
        - name: mproxy
          env:
            - name: POD_INDEX
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['apps.kubernetes.io/pod-index']
          lifecycle:
            # SIGTERM closes the listeners, so it waits until the Service has stopped sending clients here.
            preStop:
              exec:
                command: [sleep, "5"]
      volumes:
        - { name: mosquitto-config, $patch: delete }
        - { name: data, emptyDir: {} }
