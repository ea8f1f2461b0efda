global:
  scrape_interval: 30s
  evaluation_interval: 30s

rule_files: [rules.yml]

scrape_configs:
  - job_name: wearwatch
    static_configs:
      - targets: ["wearwatch:9464"]
    # Unless the daemon has `public = true`:
    # authorization: { credentials_file: /etc/prometheus/wearwatch.token }
