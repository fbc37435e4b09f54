# yaml-language-server: $schema=./mproxy.schema.json
# What `npm start` runs: everything on loopback, with a broker in the same process. docs/reference/config.md has every key.

listeners:
  - url: mqtt://127.0.0.1:1883
  - url: ws://127.0.0.1:8080/mqtt

broker:
  url: embedded # or your own, such as mqtt://127.0.0.1:1884

admin:
  url: http://127.0.0.1:9183

hooks:
  - ./hooks/log.ts
