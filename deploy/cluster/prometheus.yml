global:
  scrape_interval: 30s

rule_files: [/etc/rules/*.yml]

scrape_configs:
  # Each worker shows only its own assets, so scrape every one, and never a load balancer.
  - job_name: wearwatch
    dns_sd_configs:
      - { names: [worker], type: A, port: 9464 }
