# Three NATS servers, three workers and Prometheus on one machine, to try a cluster out. In a plant, each server needs
# a machine of its own. Every port is published on loopback only.
#
#   export WEARWATCH_TOKEN=$(openssl rand -hex 16) WORKER_PASSWORD=$(openssl rand -hex 16) PLANT_PASSWORD=...
#   docker compose -f deploy/cluster/compose.yaml up --build
x-nats: &nats
  image: nats:2.15
  restart: unless-stopped
  command: [--config, /etc/nats/nats.conf]

x-nats-settings: &nats-settings
  NATS_LISTEN: '"0.0.0.0:4222"'
  NATS_MQTT_LISTEN: '"0.0.0.0:1883"'
  NATS_PEER_LISTEN: '"0.0.0.0:6222"'
  NATS_PEERS: '["nats://nats-1:6222", "nats://nats-2:6222", "nats://nats-3:6222"]'
  NATS_STORE: '"/data"'
  NATS_SYNC: '"always"'
  NATS_WORKER_PASSWORD: '"${WORKER_PASSWORD:?set it to a password for the workers}"'
  NATS_PLANT_PASSWORD: '"${PLANT_PASSWORD:?set it to a password for the devices}"'

services:
  nats-1:
    <<: *nats
    environment: { <<: *nats-settings, NATS_NAME: '"nats-1"' }
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-1:/data"]

  nats-2:
    <<: *nats
    environment: { <<: *nats-settings, NATS_NAME: '"nats-2"' }
    ports: ["127.0.0.1:1884:1883"]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-2:/data"]

  nats-3:
    <<: *nats
    environment: { <<: *nats-settings, NATS_NAME: '"nats-3"' }
    ports: ["127.0.0.1:1885:1883"]
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-3:/data"]

  worker:
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    depends_on: [nats-1, nats-2, nats-3]
    deploy: { replicas: 3 }
    environment:
      WEARWATCH_HTTP__TOKEN: ${WEARWATCH_TOKEN:?set it to a secret of 16 or more characters}
      WEARWATCH_CLUSTER__PASSWORD: ${WORKER_PASSWORD}
    ports: ["127.0.0.1:9464-9471:9464"]
    volumes:
      - .:/etc/wearwatch:ro
      - ../../config/models:/etc/models:ro
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/rules.yml:/etc/rules/worker.yml:ro
      - ./rules.yml:/etc/rules/cluster.yml:ro
      - prometheus:/prometheus

volumes:
  nats-1:
  nats-2:
  nats-3:
  prometheus:
