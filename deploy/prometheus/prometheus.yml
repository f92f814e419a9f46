global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: genie-mesh
    static_configs:
      - targets: ["genie:9464"]

  # The latency histograms once more, this time with their exemplars. Quantiles are the same
  # over both copies; to count, use the counters.
  - job_name: otel-collector
    static_configs:
      - targets: ["collector:8889"]
