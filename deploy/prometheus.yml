# The file `truephase.token` holds the monitor's TRUEPHASE_TOKEN. Let only Prometheus read it.
rule_files: [alerts.yml]
scrape_configs:
  - job_name: truephase
    scrape_interval: 15s
    authorization:
      credentials_file: truephase.token
    static_configs:
      - targets: ["127.0.0.1:8000"]
