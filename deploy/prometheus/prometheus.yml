# The targets are those of the Compose file. The alerts rely on the jobs' names.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: nearcopy-coordinator
    scheme: https
    tls_config: {ca_file: /etc/nearcopy/credentials/ca.crt}
    authorization: {credentials_file: /etc/nearcopy/credentials/reader.token}
    static_configs:
      - targets: ["coordinator:7601"]
    # Standbys, each by its own address and not through a load balancer.
    file_sd_configs:
      - files: [/etc/nearcopy/coordinators/*.yml]

  - job_name: nearcopy-agent
    scheme: https
    tls_config: {ca_file: /etc/nearcopy/credentials/ca.crt}
    authorization: {credentials_file: /etc/nearcopy/credentials/reader.token}
    static_configs:
      - targets: ["ams-1:7610", "fra-1:7610", "nyc-1:7610", "sfo-1:7610"]
