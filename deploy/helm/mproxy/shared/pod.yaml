# A patch for a Deployment or a StatefulSet. The chart builds on its container. Each name starts with "mproxy", so that none
# meets one of the broker's.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
spec:
  template:
    metadata:
      labels:
        mproxy/instance: mproxy
    spec:
      containers:
        - name: mproxy
          image: mproxy:0.1.0
          args: [run, -c, /etc/mproxy/mproxy.yaml]
          ports:
            - { name: mproxy-mqtt, containerPort: 11883 }
            - { name: mproxy-ws, containerPort: 18080 }
            - { name: mproxy-admin, containerPort: 9183 }
          startupProbe:
            httpGet: { path: /healthz, port: mproxy-admin }
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 60
          # Not /readyz: restarting mproxy does not mend a broker.
          livenessProbe:
            httpGet: { path: /healthz, port: mproxy-admin }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: mproxy-admin }
            periodSeconds: 5
            timeoutSeconds: 3 # the broker gets 2 s to answer
            failureThreshold: 2
          # No CPU limit: throttling would delay every client at once, and mproxy uses about one core at most.
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 512Mi }
          # All on the container, since the pod's own settings may be the broker's.
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            runAsGroup: 1000
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
            seccompProfile: { type: RuntimeDefault }
          # No subPath: a file that is mounted with one is never updated.
          volumeMounts:
            - { name: mproxy-config, mountPath: /etc/mproxy, readOnly: true }
            - { name: mproxy-secrets, mountPath: /run/secrets/mproxy, readOnly: true }
            - { name: mproxy-state, mountPath: /var/lib/mproxy }
      volumes:
        - name: mproxy-config
          configMap: { name: mproxy }
        - name: mproxy-secrets
          secret: { secretName: mproxy }
        - name: mproxy-state
          emptyDir: {}
