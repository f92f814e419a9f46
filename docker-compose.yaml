name: genie-mesh

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]

x-probe: &probe
  interval: 10s
  timeout: 5s
  retries: 12

x-scaled: &scaled
  <<: *service
  profiles: [scale]
  image: genie-mesh:0.1.0
  build: {context: ., dockerfile: deploy/Dockerfile}
  stop_grace_period: 40s

x-scaled-server: &scaled-server
  <<: *scaled
  environment:
    GENIE_DATABASE_URL: postgresql://genie:${POSTGRES_PASSWORD:-}@postgres:5432/genie
    GENIE_NATS_URL: nats://nats:4222
    GENIE_SECRET_KEY: ${GENIE_SECRET_KEY:-}
    GENIE_AUDIT_KEY: ${GENIE_AUDIT_KEY:-}
  healthcheck: &ready
    <<: *probe
    test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8080/readyz')"]
  depends_on:
    postgres: {condition: service_healthy}
    nats: {condition: service_healthy}

services:
  genie:
    <<: *service
    image: genie-mesh:0.1.0
    build: {context: ., dockerfile: deploy/Dockerfile}
    command: [serve, --host, 0.0.0.0, --model, "${MODEL:-llama3.2}"]
    environment:
      OLLAMA_HOST: http://ollama:11434
      OTEL_EXPORTER_OTLP_ENDPOINT: http://collector:4318
      OTEL_METRIC_EXPORT_INTERVAL: "15000"
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["genie:/data"]
    stop_grace_period: 40s
    healthcheck: *ready
    depends_on:
      ollama: {condition: service_healthy}
      collector: {condition: service_started}

  ollama:
    <<: *service
    image: ollama/ollama:0.12.3
    # Proxied requests cannot name a context length, and Ollama cuts a longer prompt. Keep it at `context_window`.
    environment: {OLLAMA_CONTEXT_LENGTH: "${OLLAMA_CONTEXT_LENGTH:-8192}"}
    volumes: ["ollama:/root/.ollama"]
    healthcheck: {<<: *probe, test: [CMD, ollama, list]}

  # Until the model is there, the fallbacks answer.
  ollama-pull:
    image: ollama/ollama:0.12.3
    command: [pull, "${MODEL:-llama3.2}"]
    environment: {OLLAMA_HOST: "http://ollama:11434"}
    depends_on:
      ollama: {condition: service_healthy}

  collector:
    <<: *service
    image: otel/opentelemetry-collector-contrib:0.128.0
    volumes: ["./deploy/collector/config.yaml:/etc/otelcol-contrib/config.yaml:ro"]
    # The image has no HTTP client, so this shows only that the config loads. Prometheus's `up` shows the rest.
    healthcheck: {<<: *probe, test: [CMD, /otelcol-contrib, validate, --config=/etc/otelcol-contrib/config.yaml]}
    depends_on:
      tempo: {condition: service_started}

  tempo:
    <<: *service
    image: grafana/tempo:2.7.2
    command: [-config.file=/etc/tempo.yaml]
    volumes: ["./deploy/tempo/tempo.yaml:/etc/tempo.yaml:ro", "tempo:/var/tempo"]
    healthcheck: {<<: *probe, test: [CMD, wget, -q, --spider, "http://127.0.0.1:3200/ready"]}

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --enable-feature=exemplar-storage
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck: {<<: *probe, test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]}

  grafana:
    <<: *service
    image: grafana/grafana:12.1.1
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      # Editors may open Explore, which is where an exemplar's trace is shown.
      GF_AUTH_ANONYMOUS_ORG_ROLE: Editor
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    healthcheck: {<<: *probe, test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]}
    depends_on:
      prometheus: {condition: service_healthy}

  # The profile `scale`: see docs/production.md.
  genie-a:
    <<: *scaled-server
    ports: ["127.0.0.1:8081:8080"]
    volumes: ["genie-a:/data"]

  genie-b:
    <<: *scaled-server
    ports: ["127.0.0.1:8082:8080"]
    volumes: ["genie-b:/data"]

  worker:
    <<: *scaled
    command: [worker]
    environment: {GENIE_NATS_URL: "nats://nats:4222"}
    deploy: {replicas: 2}
    # A worker listens on no port.
    healthcheck: {disable: true}
    depends_on:
      nats: {condition: service_healthy}

  postgres:
    <<: *service
    profiles: [scale]
    image: postgres:15.14-bookworm
    environment: {POSTGRES_USER: genie, POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:-}"}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck: {<<: *probe, test: [CMD, pg_isready, --host, 127.0.0.1, --username, genie]}

  nats:
    <<: *service
    profiles: [scale]
    image: nats:2.10.29-alpine
    command: [--jetstream, --http_port, "8222"]
    healthcheck: {<<: *probe, test: [CMD, wget, -q, --spider, "http://127.0.0.1:8222/healthz"]}

volumes:
  genie:
  genie-a:
  genie-b:
  postgres:
  ollama:
  prometheus:
  tempo:
