listeners:
  - url: mqtt://0.0.0.0:1883
  - url: ws://0.0.0.0:8080/mqtt
broker:
  url: mqtt://127.0.0.1:1884
admin:
  url: http://0.0.0.0:9183
  token: ${file:/run/secrets/mproxy/admin-token}
bans:
  file: /var/lib/mproxy/bans.jsonl
shutdown:
  drain: 5s # short, since there is no other pod for the clients to move to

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
