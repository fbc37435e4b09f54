apiVersion: v2
name: mproxy
description: An MQTT inspection and authorization proxy, in front of your broker or with a Mosquitto of its own
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.29.0-0"
keywords: [mqtt, proxy, acl, iot]
