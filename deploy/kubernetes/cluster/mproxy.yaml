listeners:
  - url: mqtt://0.0.0.0:1883
  - url: ws://0.0.0.0:8080/mqtt
broker:
  # Each pod has a node of its own: here, of a StatefulSet `nats` behind the headless Service `nats-headless`.
  url: mqtt://nats-${env:POD_INDEX}.nats-headless:1883
  kind: nats
  # The broker is on the network now, so it must admit this user alone.
  username: mproxy
  password: ${file:/run/secrets/mproxy/broker-password}
admin:
  url: http://0.0.0.0:9183
  token: ${file:/run/secrets/mproxy/admin-token}
bans:
  file: /var/lib/mproxy/bans.jsonl
shutdown:
  drain: 20s
  wills: discard # a client that moves to another pod has not gone away

# A change from here on takes effect without a restart.
auth:
  passwordFile: /run/secrets/mproxy/passwd
  clientId: ["${username}", "${username}:*"]
acl:
  rules:
    - { id: own-topics, allow: all, topics: ["devices/${username}/#"] }
    - { id: backend, allow: all, topics: ["#"], when: { username: backend } }
limits:
  maxPacketSize: 1MiB
  maxConnections: 10000
