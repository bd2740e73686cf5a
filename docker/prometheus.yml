global: {scrape_interval: 15s}
rule_files: [alerts.yml]
scrape_configs:
  - job_name: sidecar
    authorization: {credentials_file: /run/secrets/sidecar_admin_token}
    static_configs:
      - targets: ["sidecar:9601"]
