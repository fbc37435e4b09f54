apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: mproxy
spec:
  template:
    spec:
      containers:
        - name: mproxy
          ports:
            - { containerPort: 1883, $patch: delete }
            - { containerPort: 8080, $patch: delete }
            - { name: mqtts, containerPort: 8883 }
            - { name: wss, containerPort: 8443 }
          volumeMounts:
            - { name: tls, mountPath: /run/secrets/mproxy-tls, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: mproxy-tls }
