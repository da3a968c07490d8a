# Adds PostgreSQL and a second coordinator to compose.yaml. docs/deployment.md has the steps.
x-store: &store
  NEARCOPY_STORE: postgresql://nearcopy@database/nearcopy
  PGPASSWORD: ${DATABASE_PASSWORD:?choose a password for the database}

x-agent: &agent
  environment: {NEARCOPY_COORDINATOR: "coordinator:7600,coordinator-2:7600"}

services:
  database:
    image: postgres:17
    user: postgres
    read_only: true
    tmpfs: [/tmp, /var/run/postgresql]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    mem_limit: 1g
    environment: {POSTGRES_USER: nearcopy, POSTGRES_PASSWORD: "${DATABASE_PASSWORD}"}
    volumes: ["database:/var/lib/postgresql/data"]

  coordinator:
    depends_on: [database]
    environment: {<<: *store, NEARCOPY_NAME: coordinator}

  coordinator-2:
    image: nearcopy:0.3.0
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    depends_on: [coordinator]
    command:
      - coordinator
      - --state=/var/lib/nearcopy
      - --topology=/etc/nearcopy/topology.yaml
      - --demand=/etc/nearcopy/demand.csv
      - --listen=0.0.0.0:7600
      - --http=0.0.0.0:7601
    environment:
      <<: *store
      NEARCOPY_NAME: coordinator-2
      NEARCOPY_TLS_CA: /run/secrets/ca.crt
      NEARCOPY_TLS_CERT: /run/secrets/tls.crt
      NEARCOPY_TLS_KEY: /run/secrets/tls.key
      NEARCOPY_TOKENS: /run/secrets/tokens.yaml
    mem_limit: 4g
    ports: ["127.0.0.1:7602:7600", "127.0.0.1:7603:7601"]
    volumes:
      - state-2:/var/lib/nearcopy
      - ../../examples/topology.yaml:/etc/nearcopy/topology.yaml:ro
      - ../../examples/demand.csv:/etc/nearcopy/demand.csv:ro
    secrets:
      - ca.crt
      - tokens.yaml
      - {source: coordinator.crt, target: tls.crt}
      - {source: coordinator.key, target: tls.key}
    healthcheck:
      interval: 15s
      timeout: 5s
      start_period: 30s
      test: [CMD, nearcopy-healthy, "https://localhost:7601/healthz"]

  ams-1: *agent
  fra-1: *agent
  nyc-1: *agent
  sfo-1: *agent

  prometheus:
    volumes: ["./standby-targets.yml:/etc/nearcopy/coordinators/standby.yml:ro"]

volumes: {database: {}, state-2: {}}
