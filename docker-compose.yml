# The whole proxy on one machine. docs/operations.md says how to start it and what goes in .env.
name: impostor

x-bus: &bus
  IMPOSTOR_KAFKA: kafka:19092
  IMPOSTOR_METRICS: 0.0.0.0:9464

x-state: &state
  <<: *bus
  IMPOSTOR_REDIS: redis://redis:6379
  IMPOSTOR_SECRET: ${IMPOSTOR_SECRET:?put a secret key in .env, as docs/operations.md shows}

x-often: &often
  interval: 5s
  timeout: 5s
  start_period: 60s

x-proxy: &proxy
  build:
    context: .
    dockerfile: deploy/Dockerfile
  environment: *state
  depends_on:
    kafka: {condition: service_healthy}
    redis: {condition: service_healthy}
  healthcheck:
    <<: *often
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/readyz')"]
  restart: unless-stopped
  networks: [default, state]
  stop_grace_period: 30s
  init: true
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  ingest:
    <<: *proxy
    command: [ingest]

  worker:
    <<: *proxy
    command: [worker]
    deploy:
      replicas: 2
    # Not /readyz: a worker is unready until there is a model, and that may take traffic to learn.
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9464/healthz')"]

  builder:
    <<: *proxy
    command: [builder]
    environment:
      <<: *state
      # The map to learn on while no model is published. The default is wherever the fleet drives.
      IMPOSTOR_BBOX: ${IMPOSTOR_BBOX:-}
      IMPOSTOR_TIMEZONE: ${IMPOSTOR_TIMEZONE:-UTC}

  relay:
    <<: *proxy
    command: [relay]

  # It faces the outside, so it gets neither the secret key nor Redis.
  gateway:
    <<: *proxy
    command: [gateway]
    environment:
      <<: *bus
      IMPOSTOR_HTTP: 0.0.0.0:8080
      IMPOSTOR_TOKENS: ${IMPOSTOR_TOKENS:?put a token in .env, as docs/operations.md shows}
      IMPOSTOR_UPSTREAM: ${IMPOSTOR_UPSTREAM:-}
    ports: ["127.0.0.1:8080:8080"]
    networks: [default]

  # A simulated fleet, two days in about ten minutes. It also plays the LBS.
  demo-traffic:
    <<: *proxy
    profiles: [demo]
    command: [replay, --simulate, "150", --speed, "300", --every, "300", --stand-in]
    depends_on:
      ingest: {condition: service_healthy}
      worker: {condition: service_healthy}
      relay: {condition: service_healthy}
    healthcheck: {disable: true}
    restart: "no"

  kafka:
    image: apache/kafka:4.3.1
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INNER://0.0.0.0:19092,OUTER://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: INNER://kafka:19092,OUTER://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INNER:PLAINTEXT,OUTER:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INNER
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # The services create the topics, with a retention that suits location data.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_RETENTION_CHECK_INTERVAL_MS: "60000"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "1"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *often
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/19092"]
    restart: unless-stopped

  redis:
    image: redis:8.10.1-alpine
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --save, "",
              --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    networks: [state]
    healthcheck:
      <<: *often
      test: [CMD, redis-cli, -e, -u, "redis://127.0.0.1:6379", ping]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.14.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped

  # Anyone on this machine may look, and nobody can log in.
  grafana:
    image: grafana/grafana:13.2.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/impostor.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on:
      prometheus: {condition: service_started}
    restart: unless-stopped

# Redis has no password, so only the services that need it share its network.
networks:
  state:
    internal: true

volumes:
  kafka:
  redis:
  prometheus:
