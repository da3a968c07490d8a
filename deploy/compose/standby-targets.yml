# For Prometheus, with standby.yaml.
- targets: ["coordinator-2:7601"]
