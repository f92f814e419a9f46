receivers:
  otlp:
    protocols:
      grpc: {endpoint: "0.0.0.0:4317"}
      http: {endpoint: "0.0.0.0:4318"}

processors:
  memory_limiter: {check_interval: 1s, limit_mib: 400}
  batch: {}
  # Prometheus scrapes the server for everything else. Only these have exemplars worth a second copy.
  filter/latency:
    error_mode: ignore
    metrics:
      metric:
        - 'type != METRIC_DATA_TYPE_HISTOGRAM or not IsMatch(name, "_ms$$")'

exporters:
  otlp/tempo:
    endpoint: tempo:4317
    tls: {insecure: true}
  prometheus:
    endpoint: "0.0.0.0:8889"
    enable_open_metrics: true

service:
  pipelines:
    traces:
      receivers: [otlp]
      processors: [memory_limiter, batch]
      exporters: [otlp/tempo]
    metrics:
      receivers: [otlp]
      processors: [memory_limiter, filter/latency, batch]
      exporters: [prometheus]
