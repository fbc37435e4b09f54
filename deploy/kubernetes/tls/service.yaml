apiVersion: v1
kind: Service
metadata:
  name: mproxy
spec:
  ports:
    - { port: 1883, $patch: delete }
    - { port: 8080, $patch: delete }
    - { name: mqtts, port: 8883, targetPort: mqtts }
    - { name: wss, port: 8443, targetPort: wss }
