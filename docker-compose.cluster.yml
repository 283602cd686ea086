# Two nodes behind a load balancer, and Redis with two replicas and three Sentinels: see docs/cluster.md.
# Settings go in .env, which must exist.
x-service: &service
  restart: unless-stopped
  logging:
    driver: json-file
    options:
      max-size: 10m
      max-file: "3"

x-node: &node
  <<: *service
  build:
    context: .
    dockerfile: docker/Dockerfile
  init: true
  stop_grace_period: 30s
  depends_on: [sentinel-1, sentinel-2, sentinel-3]
  env_file: .env
  environment:
    SIGNALBOX_CLUSTER: "true"
    SIGNALBOX_REDIS_URL: redis+sentinel://sentinel-1,sentinel-2,sentinel-3/signalbox
    SIGNALBOX_REDIS_REPLICAS: "1"
    SIGNALBOX_TRUSTED_PROXIES: 172.29.83.5
    # What .env says of these is meant for the host: the volumes, the address and the ports are fixed below.
    SIGNALBOX_DATA_DIR: /data
    SIGNALBOX_BACKUP_DIR: /data/backups
    SIGNALBOX_HOST: 0.0.0.0
    SIGNALBOX_MQTTS_PORT: "8883"
    SIGNALBOX_HTTP_PORT: "8080"
    SIGNALBOX_HTTPS_PORT: "8443"

x-sentinel: &sentinel
  <<: *service
  image: redis:7-alpine
  depends_on: [redis-1, redis-2, redis-3]
  # Sentinel keeps who is master in its file, so that is written only once.
  command:
    - sh
    - -c
    - |
      [ -f /data/sentinel.conf ] || printf '%s\n' \
        'sentinel monitor signalbox 172.29.83.2 6379 2' \
        'sentinel down-after-milliseconds signalbox 2000' \
        'sentinel failover-timeout signalbox 5000' > /data/sentinel.conf
      exec docker-entrypoint.sh redis-server /data/sentinel.conf --sentinel

x-replica: &replica
  <<: *service
  image: redis:7-alpine
  command:
    - sh
    - -c
    - |
      [ -f /data/redis.conf ] || echo 'replicaof 172.29.83.2 6379' > /data/redis.conf
      exec docker-entrypoint.sh redis-server /data/redis.conf --protected-mode no \
        --appendonly yes --appendfsync always --maxmemory-policy noeviction --save ""

services:
  balancer:
    <<: *service
    build:
      context: .
      dockerfile: docker/haproxy.Dockerfile
    depends_on: [node-1, node-2]
    ports: ["8883:8883", "8080:8080", "8443:8443"]
    ulimits:
      nofile: 110000
    networks:
      default:
        ipv4_address: 172.29.83.5
      untrusted:

  node-1:
    <<: *node
    hostname: node-1
    volumes: ["node-1:/data", "backups:/data/backups"]
    networks:
      default:
        aliases: [node-1.trusted]
      untrusted:
        aliases: [node-1.untrusted]

  node-2:
    <<: *node
    hostname: node-2
    volumes: ["node-2:/data", "backups:/data/backups"]
    networks:
      default:
        aliases: [node-2.trusted]
      untrusted:
        aliases: [node-2.untrusted]

  # Fixed addresses, since a stopped container's name does not resolve, and Sentinel must go on watching it.
  # Each keeps its role in its own file, where Sentinel changes it, so a restart does not undo a failover.
  redis-1:
    <<: *service
    image: redis:7-alpine
    command:
      - sh
      - -c
      - |
        touch /data/redis.conf
        exec docker-entrypoint.sh redis-server /data/redis.conf --protected-mode no \
          --appendonly yes --appendfsync always --maxmemory-policy noeviction --save ""
    volumes: ["redis-1:/data"]
    networks:
      default:
        ipv4_address: 172.29.83.2

  redis-2:
    <<: *replica
    volumes: ["redis-2:/data"]
    networks:
      default:
        ipv4_address: 172.29.83.3

  redis-3:
    <<: *replica
    volumes: ["redis-3:/data"]
    networks:
      default:
        ipv4_address: 172.29.83.4

  sentinel-1:
    <<: *sentinel
    volumes: ["sentinel-1:/data"]

  sentinel-2:
    <<: *sentinel
    volumes: ["sentinel-2:/data"]

  sentinel-3:
    <<: *sentinel
    volumes: ["sentinel-3:/data"]

networks:
  default:
    ipam:
      config:
        # The other containers get their addresses from the upper half.
        - subnet: 172.29.83.0/24
          ip_range: 172.29.83.128/25
  # For HTTPS alone: see docker/haproxy.cfg.
  untrusted:

volumes:
  # Shared, since either node may make the next one.
  backups:
  node-1:
  node-2:
  redis-1:
  redis-2:
  redis-3:
  sentinel-1:
  sentinel-2:
  sentinel-3:
