listeners:
  - url: mqtt://0.0.0.0:1883
  - url: ws://0.0.0.0:8080/mqtt
broker:
  url: mqtt://mosquitto:1884
admin:
  url: http://0.0.0.0:9183
  token: ${env:MPROXY_ADMIN_TOKEN}
bans:
  file: /var/lib/mproxy/bans.jsonl
shutdown:
  drain: 5s # short, since there is no other instance for the clients to move to

# A change from here on takes effect without a restart.
auth:
  passwordFile: passwd
  clientId: ["${username}", "${username}:*"]
acl:
  rules:
    - { id: own-topics, allow: all, topics: ["devices/${username}/#"] }
    - { id: backend, allow: all, topics: ["#"], when: { username: backend } }
limits:
  maxPacketSize: 1MiB
  maxConnections: 10000
