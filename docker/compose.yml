# A trial set-up without security, on loopback only:
#   SIDECAR_ADMIN_TOKEN=choose-one docker compose -f docker/compose.yml up --build
services:
  opensearch:
    image: opensearchproject/opensearch:2.19.3
    environment:
      discovery.type: single-node
      DISABLE_SECURITY_PLUGIN: "true"
      DISABLE_INSTALL_DEMO_CONFIG: "true"
    ports: ["127.0.0.1:9200:9200"]
  sidecar:
    build: {context: .., dockerfile: docker/Dockerfile}
    read_only: true
    tmpfs: [/tmp]
    stop_grace_period: 40s
    environment:
      SIDECAR_UPSTREAM_URLS: http://opensearch:9200
      SIDECAR_ADMIN_LISTEN: 0.0.0.0:9601
      SIDECAR_ADMIN_TOKEN: ${SIDECAR_ADMIN_TOKEN:?choose a token for the admin port}
    ports: ["127.0.0.1:9201:9201", "127.0.0.1:9601:9601"]
    depends_on: [opensearch]
  prometheus:
    image: prom/prometheus:v2.53.0
    secrets: [sidecar_admin_token]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./alerts.yml:/etc/prometheus/alerts.yml:ro
    ports: ["127.0.0.1:9090:9090"]
  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/prometheus.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/sidecar.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/sidecar.json:ro
    ports: ["127.0.0.1:3000:3000"]
secrets:
  sidecar_admin_token: {environment: SIDECAR_ADMIN_TOKEN}
