# The example fleet on one machine, with Prometheus. docs/deployment.md has the steps.
x-daemon: &daemon
  image: nearcopy:0.3.0
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-security: &security
  NEARCOPY_TLS_CA: /run/secrets/ca.crt
  NEARCOPY_TLS_CERT: /run/secrets/tls.crt
  NEARCOPY_TLS_KEY: /run/secrets/tls.key
  NEARCOPY_TOKENS: /run/secrets/tokens.yaml

x-health: &health
  interval: 15s
  timeout: 5s
  start_period: 30s

x-agent: &agent
  <<: *daemon
  depends_on: [coordinator]
  mem_limit: 1g
  stop_grace_period: 30s # longer than --shutdown-grace
  environment:
    <<: *security
    NEARCOPY_TOKEN_FILE: /run/secrets/token
    NEARCOPY_COORDINATOR: coordinator:7600
    NEARCOPY_LISTEN: 0.0.0.0:7610
    NEARCOPY_CACHE: /var/cache/nearcopy
    NEARCOPY_ORIGIN: ${NEARCOPY_ORIGIN:-/origin}
    NEARCOPY_MIRROR_SECRETS: ${NEARCOPY_MIRROR_SECRETS:-}
  healthcheck:
    <<: *health
    test: [CMD, nearcopy-healthy, "https://localhost:7610/healthz"]

services:
  coordinator:
    <<: *daemon
    build: {context: ../.., dockerfile: deploy/image/Dockerfile}
    command:
      - coordinator
      - --state=/var/lib/nearcopy
      - --topology=/etc/nearcopy/topology.yaml
      - --demand=/etc/nearcopy/demand.csv
      - --listen=0.0.0.0:7600
      - --http=0.0.0.0:7601
    environment: *security
    mem_limit: 4g
    ports: ["127.0.0.1:7600:7600", "127.0.0.1:7601:7601"]
    volumes:
      - state:/var/lib/nearcopy
      - ../../examples/topology.yaml:/etc/nearcopy/topology.yaml:ro
      - ../../examples/demand.csv:/etc/nearcopy/demand.csv:ro
    secrets:
      - ca.crt
      - tokens.yaml
      - {source: coordinator.crt, target: tls.crt}
      - {source: coordinator.key, target: tls.key}
    healthcheck:
      <<: *health
      test: [CMD, nearcopy-healthy, "https://localhost:7601/healthz"]

  ams-1:
    <<: *agent
    command: [agent, --node=ams-1, "--advertise=https://ams-1:7610"]
    ports: ["127.0.0.1:7611:7610"]
    volumes: ["ams-1:/var/cache/nearcopy", "./origin:/origin:ro"]
    secrets:
      - ca.crt
      - tokens.yaml
      - {source: ams-1.crt, target: tls.crt}
      - {source: ams-1.key, target: tls.key}
      - {source: ams-1.token, target: token}

  fra-1:
    <<: *agent
    command: [agent, --node=fra-1, "--advertise=https://fra-1:7610"]
    ports: ["127.0.0.1:7612:7610"]
    volumes: ["fra-1:/var/cache/nearcopy", "./origin:/origin:ro"]
    secrets:
      - ca.crt
      - tokens.yaml
      - {source: fra-1.crt, target: tls.crt}
      - {source: fra-1.key, target: tls.key}
      - {source: fra-1.token, target: token}

  nyc-1:
    <<: *agent
    command: [agent, --node=nyc-1, "--advertise=https://nyc-1:7610"]
    ports: ["127.0.0.1:7613:7610"]
    volumes: ["nyc-1:/var/cache/nearcopy", "./origin:/origin:ro"]
    secrets:
      - ca.crt
      - tokens.yaml
      - {source: nyc-1.crt, target: tls.crt}
      - {source: nyc-1.key, target: tls.key}
      - {source: nyc-1.token, target: token}

  sfo-1:
    <<: *agent
    command: [agent, --node=sfo-1, "--advertise=https://sfo-1:7610"]
    ports: ["127.0.0.1:7614:7610"]
    volumes: ["sfo-1:/var/cache/nearcopy", "./origin:/origin:ro"]
    secrets:
      - ca.crt
      - tokens.yaml
      - {source: sfo-1.crt, target: tls.crt}
      - {source: sfo-1.key, target: tls.key}
      - {source: sfo-1.token, target: token}

  prometheus:
    <<: *daemon
    image: prom/prometheus:v3.5.0
    mem_limit: 1g
    # It has no login of its own, so only this machine may reach it.
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["metrics:/prometheus", "../prometheus:/etc/prometheus:ro"]
    secrets:
      - {source: ca.crt, target: /etc/nearcopy/credentials/ca.crt}
      - {source: reader.token, target: /etc/nearcopy/credentials/reader.token}

volumes: {state: {}, metrics: {}, ams-1: {}, fra-1: {}, nyc-1: {}, sfo-1: {}}

secrets:
  ca.crt: {file: ./credentials/ca.crt}
  tokens.yaml: {file: ./credentials/tokens.yaml}
  reader.token: {file: ./credentials/reader.token}
  coordinator.crt: {file: ./credentials/coordinator.crt}
  coordinator.key: {file: ./credentials/coordinator.key}
  ams-1.crt: {file: ./credentials/agents/ams-1.crt}
  ams-1.key: {file: ./credentials/agents/ams-1.key}
  ams-1.token: {file: ./credentials/agents/ams-1.token}
  fra-1.crt: {file: ./credentials/agents/fra-1.crt}
  fra-1.key: {file: ./credentials/agents/fra-1.key}
  fra-1.token: {file: ./credentials/agents/fra-1.token}
  nyc-1.crt: {file: ./credentials/agents/nyc-1.crt}
  nyc-1.key: {file: ./credentials/agents/nyc-1.key}
  nyc-1.token: {file: ./credentials/agents/nyc-1.token}
  sfo-1.crt: {file: ./credentials/agents/sfo-1.crt}
  sfo-1.key: {file: ./credentials/agents/sfo-1.key}
  sfo-1.token: {file: ./credentials/agents/sfo-1.token}
