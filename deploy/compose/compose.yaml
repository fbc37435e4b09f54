# mproxy in front of a Mosquitto. It needs config/passwd and .env first: see docs/reference/deploy.md.
name: mproxy

services:
  mproxy:
    image: mproxy:0.1.0
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    environment:
      MPROXY_ADMIN_TOKEN: "${MPROXY_ADMIN_TOKEN:?put a long random token in .env}"
    ports:
      - "1883:1883"
      - "8080:8080"
      - "127.0.0.1:9183:9183"
    volumes:
      # The folder, since a mounted file keeps its old contents when an editor replaces it.
      - ./config:/etc/mproxy:ro
      - state:/var/lib/mproxy
    networks: [default, broker]
    depends_on:
      mosquitto: { condition: service_healthy }
    stop_grace_period: 30s
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 512m
    ulimits:
      nofile: 262144

  mosquitto:
    image: eclipse-mosquitto:2.0
    command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
    user: "1883:1883"
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - data:/mosquitto/data
    # It trusts whoever reaches it, so it publishes no port, and shares a network with mproxy alone.
    networks: [broker]
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -p, "1884", -t, probe, -E]
      interval: 10s
      timeout: 5s
    stop_grace_period: 30s
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 512m
    ulimits:
      nofile: 262144

networks:
  broker:
    internal: true

volumes:
  data: {}
  state: {}
