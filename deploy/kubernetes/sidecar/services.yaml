apiVersion: v1
kind: Service
metadata:
  name: mproxy
  labels:
    app.kubernetes.io/name: mproxy
spec:
  selector:
    mproxy/instance: mproxy
  ports:
    - { name: mqtt, port: 1883, targetPort: mproxy-mqtt }
    - { name: ws, port: 8080, targetPort: mproxy-ws }
---
# Apart from the other, so that making that one a LoadBalancer does not expose the admin server.
apiVersion: v1
kind: Service
metadata:
  name: mproxy-admin
  labels:
    app.kubernetes.io/name: mproxy
spec:
  clusterIP: None
  # A pod that is draining, or has lost its broker, is still to be scraped.
  publishNotReadyAddresses: true
  selector:
    mproxy/instance: mproxy
  ports:
    - { name: admin, port: 9183, targetPort: mproxy-admin }
