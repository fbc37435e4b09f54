# A StatefulSet never runs the old pod beside the new, so two Mosquittos never write one database.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mproxy
  labels:
    app.kubernetes.io/name: mproxy
spec:
  # A second replica would be a second broker, with clients and messages of its own. To grow, see ../cluster.
  replicas: 1
  serviceName: mproxy-admin
  # So that an update replaces a pod that never became ready.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: mproxy
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mproxy
      annotations:
        kubectl.kubernetes.io/default-container: mproxy
    spec:
      # For preStop, shutdown.drain and 17 s more for mproxy, and then for Mosquitto to save.
      terminationGracePeriodSeconds: 45
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 1883
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      initContainers:
        # A native sidecar starts first and stops last, so the broker is up for the whole drain.
        - name: mosquitto
          restartPolicy: Always
          image: eclipse-mosquitto:2.0
          # A container may start with a soft limit of 1,024 open files. Node raises its own, and Mosquitto does not.
          command: [sh, -c, 'ulimit -S -n "$(ulimit -H -n)"; exec mosquitto -c /mosquitto/config/mosquitto.conf']
          # The kubelet cannot reach the pod's loopback, so these run inside.
          startupProbe:
            exec:
              command: [mosquitto_sub, -h, 127.0.0.1, -p, "1884", -t, probe, -E]
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 120
          livenessProbe:
            exec:
              command: [mosquitto_sub, -h, 127.0.0.1, -p, "1884", -t, probe, -E]
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 512Mi }
          securityContext:
            runAsUser: 1883
            runAsGroup: 1883
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: mosquitto-config, mountPath: /mosquitto/config, readOnly: true }
            - { name: data, mountPath: /mosquitto/data }
      containers:
        - name: mproxy
          image: mproxy:0.1.0
          args: [run, -c, /etc/mproxy/mproxy.yaml]
          ports:
            - { name: mqtt, containerPort: 1883 }
            - { name: ws, containerPort: 8080 }
            - { name: admin, containerPort: 9183 }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 60
          # Not /readyz: restarting mproxy does not mend a broker.
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 5
            timeoutSeconds: 3 # the broker gets 2 s to answer
            failureThreshold: 2
          # No CPU limit: throttling would delay every client at once, and mproxy uses about one core at most.
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 512Mi }
          securityContext:
            runAsUser: 1000
            runAsGroup: 1000
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          # No subPath on the first two: a file that is mounted with one is never updated.
          volumeMounts:
            - { name: config, mountPath: /etc/mproxy, readOnly: true }
            - { name: secrets, mountPath: /run/secrets/mproxy, readOnly: true }
            - { name: data, mountPath: /var/lib/mproxy, subPath: mproxy }
      volumes:
        - name: config
          configMap: { name: mproxy }
        - name: secrets
          secret: { secretName: mproxy }
        - name: mosquitto-config
          configMap: { name: mproxy-mosquitto }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # Twice Mosquitto's memory, and some: it writes the new database before it removes the old.
          requests: { storage: 2Gi }
