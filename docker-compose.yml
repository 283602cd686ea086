# Settings go in a file named .env beside this one: see .env.example and docs/operating.md.
services:
  signalbox:
    build:
      context: .
      dockerfile: docker/Dockerfile
    hostname: signalbox
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      - redis
    ports:
      - "${SIGNALBOX_MQTTS_PORT:-8883}:${SIGNALBOX_MQTTS_PORT:-8883}"
      - "${SIGNALBOX_HTTP_PORT:-8080}:${SIGNALBOX_HTTP_PORT:-8080}"
      - "${SIGNALBOX_HTTPS_PORT:-8443}:${SIGNALBOX_HTTPS_PORT:-8443}"
      # Uncomment the next line for plain MQTT, which sends tokens unencrypted.
      # - "${SIGNALBOX_MQTT_PORT:-1883}:${SIGNALBOX_MQTT_PORT:-1883}"
      # Uncomment the next line for HTTPS, WebSockets and MQTT on 443 too, where AWS's SDKs look for them.
      # - "443:${SIGNALBOX_HTTPS_PORT:-8443}"
    volumes:
      # The server's nightly backups are in /data/backups. For another disk, see docs/backup.md.
      - signalbox-data:/data
    environment:
      SIGNALBOX_REDIS_URL: redis://redis:6379
      # A container cannot see its host's LAN address. Put it in .env, or devices will refuse the certificate.
      SIGNALBOX_TLS_NAMES: ${SIGNALBOX_TLS_NAMES:-}
      # The other settings are handed on in the same way. An empty one keeps its default.
      SIGNALBOX_CLUSTER: ${SIGNALBOX_CLUSTER:-}
      SIGNALBOX_REDIS_REPLICAS: ${SIGNALBOX_REDIS_REPLICAS:-}
      SIGNALBOX_LAZY_SYNC_SECONDS: ${SIGNALBOX_LAZY_SYNC_SECONDS:-}
      SIGNALBOX_MQTT_PORT: ${SIGNALBOX_MQTT_PORT:-}
      SIGNALBOX_MQTTS_PORT: ${SIGNALBOX_MQTTS_PORT:-}
      SIGNALBOX_HTTP_PORT: ${SIGNALBOX_HTTP_PORT:-}
      SIGNALBOX_HTTPS_PORT: ${SIGNALBOX_HTTPS_PORT:-}
      SIGNALBOX_REQUIRE_TLS: ${SIGNALBOX_REQUIRE_TLS:-}
      SIGNALBOX_ADMIN_TOKEN: ${SIGNALBOX_ADMIN_TOKEN:-}
      SIGNALBOX_ANONYMOUS_ROLE: ${SIGNALBOX_ANONYMOUS_ROLE:-}
      SIGNALBOX_WORKSPACE: ${SIGNALBOX_WORKSPACE:-}
      SIGNALBOX_TLS_CERT: ${SIGNALBOX_TLS_CERT:-}
      SIGNALBOX_TLS_KEY: ${SIGNALBOX_TLS_KEY:-}
      SIGNALBOX_TLS_CHAIN: ${SIGNALBOX_TLS_CHAIN:-}
      SIGNALBOX_TRUSTED_PROXIES: ${SIGNALBOX_TRUSTED_PROXIES:-}
      SIGNALBOX_LOCATION: ${SIGNALBOX_LOCATION:-}
      SIGNALBOX_TIMEZONE: ${SIGNALBOX_TIMEZONE:-}
      SIGNALBOX_CONSOLE_URL: ${SIGNALBOX_CONSOLE_URL:-}
      SIGNALBOX_COMMAND_RATE: ${SIGNALBOX_COMMAND_RATE:-}
      SIGNALBOX_SYS_INTERVAL_SECONDS: ${SIGNALBOX_SYS_INTERVAL_SECONDS:-}
      SIGNALBOX_BACKUP_SCHEDULE: ${SIGNALBOX_BACKUP_SCHEDULE:-}
      SIGNALBOX_BACKUP_DIR: ${SIGNALBOX_BACKUP_DIR:-}
      SIGNALBOX_BACKUP_KEEP: ${SIGNALBOX_BACKUP_KEEP:-}
      SIGNALBOX_PLUGINS: ${SIGNALBOX_PLUGINS:-}
      SIGNALBOX_LOG_LEVEL: ${SIGNALBOX_LOG_LEVEL:-}
      SIGNALBOX_MAX_PACKET_BYTES: ${SIGNALBOX_MAX_PACKET_BYTES:-}
      SIGNALBOX_MAX_LOGIN_PACKET_BYTES: ${SIGNALBOX_MAX_LOGIN_PACKET_BYTES:-}
      SIGNALBOX_MAX_REQUEST_BYTES: ${SIGNALBOX_MAX_REQUEST_BYTES:-}
      SIGNALBOX_MAX_SHADOW_BYTES: ${SIGNALBOX_MAX_SHADOW_BYTES:-}
      SIGNALBOX_MAX_SHADOW_DEPTH: ${SIGNALBOX_MAX_SHADOW_DEPTH:-}
      SIGNALBOX_MAX_SHADOWS: ${SIGNALBOX_MAX_SHADOWS:-}
      SIGNALBOX_MAX_JSON_DEPTH: ${SIGNALBOX_MAX_JSON_DEPTH:-}
      SIGNALBOX_MAX_QUEUED_MESSAGES: ${SIGNALBOX_MAX_QUEUED_MESSAGES:-}
      SIGNALBOX_MAX_QUEUED_BYTES: ${SIGNALBOX_MAX_QUEUED_BYTES:-}
      SIGNALBOX_MAX_QUEUED_TOTAL_BYTES: ${SIGNALBOX_MAX_QUEUED_TOTAL_BYTES:-}
      SIGNALBOX_MAX_CONNECTIONS: ${SIGNALBOX_MAX_CONNECTIONS:-}
      SIGNALBOX_MAX_PENDING_LOGINS: ${SIGNALBOX_MAX_PENDING_LOGINS:-}
      SIGNALBOX_MAX_SESSIONS: ${SIGNALBOX_MAX_SESSIONS:-}
      SIGNALBOX_MAX_DEVICE_SESSIONS: ${SIGNALBOX_MAX_DEVICE_SESSIONS:-}
      SIGNALBOX_MAX_RETAINED_MESSAGES: ${SIGNALBOX_MAX_RETAINED_MESSAGES:-}
      SIGNALBOX_MAX_RETAINED_BYTES: ${SIGNALBOX_MAX_RETAINED_BYTES:-}
      SIGNALBOX_MAX_UNSENT_BYTES: ${SIGNALBOX_MAX_UNSENT_BYTES:-}
      SIGNALBOX_NODE_TIMEOUT_SECONDS: ${SIGNALBOX_NODE_TIMEOUT_SECONDS:-}
      SIGNALBOX_MAX_NODE_BACKLOG_BYTES: ${SIGNALBOX_MAX_NODE_BACKLOG_BYTES:-}
      SIGNALBOX_MAX_SUBSCRIPTIONS: ${SIGNALBOX_MAX_SUBSCRIPTIONS:-}
      SIGNALBOX_MAX_KEEPALIVE_SECONDS: ${SIGNALBOX_MAX_KEEPALIVE_SECONDS:-}
      SIGNALBOX_RECEIVE_MAXIMUM: ${SIGNALBOX_RECEIVE_MAXIMUM:-}
      SIGNALBOX_MAX_TOPIC_ALIASES: ${SIGNALBOX_MAX_TOPIC_ALIASES:-}
      SIGNALBOX_MAX_OPEN_COMMANDS: ${SIGNALBOX_MAX_OPEN_COMMANDS:-}
      SIGNALBOX_MAX_BATCH_DEVICES: ${SIGNALBOX_MAX_BATCH_DEVICES:-}
      SIGNALBOX_MAX_DISCOVERED: ${SIGNALBOX_MAX_DISCOVERED:-}
      SIGNALBOX_SESSION_EXPIRY_DAYS: ${SIGNALBOX_SESSION_EXPIRY_DAYS:-}
      SIGNALBOX_RETENTION_DAYS: ${SIGNALBOX_RETENTION_DAYS:-}
      SIGNALBOX_TELEMETRY_DAYS: ${SIGNALBOX_TELEMETRY_DAYS:-}
      SIGNALBOX_SUMMARY_DAYS: ${SIGNALBOX_SUMMARY_DAYS:-}
      SIGNALBOX_LOGIN_TIMEOUT_SECONDS: ${SIGNALBOX_LOGIN_TIMEOUT_SECONDS:-}
      SIGNALBOX_LOGIN_ATTEMPTS: ${SIGNALBOX_LOGIN_ATTEMPTS:-}
      SIGNALBOX_CLAIM_RATE: ${SIGNALBOX_CLAIM_RATE:-}
    logging: &bounded-logs
      driver: json-file
      options:
        max-size: 10m
        max-file: "3"

  redis:
    image: redis:7-alpine
    # Each write is on disk before it is acknowledged, and no key is ever evicted.
    # A snapshot would add nothing, and one that fails stops all writes.
    command: redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction --save ""
    restart: unless-stopped
    volumes:
      - redis-data:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 30s
      timeout: 5s
    logging: *bounded-logs

  # Only with `docker compose --profile agent up -d`, on the Pi that has the hardware: see docs/agent.md.
  agent:
    profiles: [agent]
    build:
      context: .
      dockerfile: docker/Dockerfile
    command: agent --config /config/agent.json --state-dir /data
    init: true
    restart: unless-stopped
    # Delete the line of a device that the config does not use.
    devices:
      - "${AGENT_GPIO_CHIP:-/dev/gpiochip0}:${AGENT_GPIO_CHIP:-/dev/gpiochip0}"
      - "${AGENT_SPI_DEVICE:-/dev/spidev0.0}:${AGENT_SPI_DEVICE:-/dev/spidev0.0}"
    # The numbers of the host's groups gpio and spi, which differ from one system to the next.
    group_add:
      - "${AGENT_GPIO_GID:-993}"
      - "${AGENT_SPI_GID:-995}"
    volumes:
      - ./agent-config:/config:ro
      - agent-state:/data
    # The image's check is for the server.
    healthcheck:
      disable: true
    logging: *bounded-logs

volumes:
  agent-state:
  signalbox-data:
  redis-data:
