# Scrapes a cluster that runs with --tls-dir. Copy its ca.crt and admin.token to /etc/prometheus/roost,
# for Prometheus's user to read. Without --tls-dir, remove `scheme`, `tls_config` and `authorization`.
global:
  scrape_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: roost
    scheme: https
    tls_config:
      ca_file: /etc/prometheus/roost/ca.crt
    authorization:
      credentials_file: /etc/prometheus/roost/admin.token
    static_configs:
      # The --admin-port of each meta member or `roost serve`, and the --http-port of each node
      # and proxy.
      - targets: ["localhost:7379"]
