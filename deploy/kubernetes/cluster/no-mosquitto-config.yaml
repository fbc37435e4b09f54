apiVersion: v1
kind: ConfigMap
metadata:
  name: mproxy-mosquitto
$patch: delete
