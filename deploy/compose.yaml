# wearwatch with Mosquitto, Prometheus and Grafana. Every port is published on loopback only.
#
#   export WEARWATCH_TOKEN=$(openssl rand -hex 16) GRAFANA_PASSWORD=...
#   docker compose -f deploy/compose.yaml up --build
services:
  wearwatch:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    restart: unless-stopped
    depends_on: [mosquitto]
    environment:
      WEARWATCH_HTTP__TOKEN: ${WEARWATCH_TOKEN:?set it to a secret of 16 or more characters}
    ports: ["127.0.0.1:9464:9464"]
    volumes:
      - ./compose:/etc/wearwatch:ro
      - ../config/models:/etc/models:ro
      - wearwatch:/var/lib/wearwatch
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./compose/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto.conf:/mosquitto/config/conf.d/wearwatch.conf:ro
      - mosquitto:/mosquitto/data

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it to a password for Grafana's admin}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/wearwatch.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/wearwatch.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/wearwatch.yml:ro
      - ./grafana/dashboard.json:/etc/dashboards/wearwatch.json:ro
      - grafana:/var/lib/grafana

volumes:
  wearwatch:
  mosquitto:
  prometheus:
  grafana:
