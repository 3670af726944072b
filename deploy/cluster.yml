# Two front ends, PostgreSQL, and four S3 servers of four devices each. See docs/deployment.md.

x-build-arguments: &build-arguments
  - RUST_IMAGE
  - RUNTIME_IMAGE

x-front-end: &front-end
  build:
    context: ..
    args: *build-arguments
  environment:
    TANNERY_CONFIG: /etc/tannery.toml
    TANNERY_ADMIN_TOKEN: ${TANNERY_ADMIN_TOKEN:?set it to a secret}
    TANNERY_API_TOKEN: ${TANNERY_API_TOKEN:?set it to a secret}
    TANNERY_KEY_FILE: ${TANNERY_KEY_FILE:-}
    TANNERY_TLS_CERTIFICATE: ${TANNERY_TLS_CERTIFICATE:-}
    TANNERY_TLS_KEY: ${TANNERY_TLS_KEY:-}
    TANNERY_S3_LISTEN: ${TANNERY_S3_LISTEN:-}
    TANNERY_S3_ACCESS_KEY: ${TANNERY_S3_ACCESS_KEY:-}
    TANNERY_S3_SECRET_KEY: ${TANNERY_S3_SECRET_KEY:-}
    PGPASSWORD: ${POSTGRES_PASSWORD:?set it to a secret}
    AWS_ACCESS_KEY_ID: tannery
    AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:?set it to a secret}
  volumes:
    - ./cluster.toml:/etc/tannery.toml:ro
    - ${KEYS_DIR:-keys}:/keys
  depends_on:
    postgres: { condition: service_healthy }
    storage1: { condition: service_healthy }
    storage2: { condition: service_healthy }
    storage3: { condition: service_healthy }
    storage4: { condition: service_healthy }
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 40s

x-storage: &storage
  build:
    context: .
    dockerfile: s3.Dockerfile
    args: *build-arguments
  environment:
    ACCESS_KEY: tannery
    SECRET_KEY: ${S3_SECRET_KEY:?set it to a secret}
  restart: unless-stopped

services:
  front1:
    <<: *front-end
    ports: ["127.0.0.1:${FRONT1_PORT:-8081}:8080", "127.0.0.1:${FRONT1_S3_PORT:-}:9000"]
  front2:
    <<: *front-end
    ports: ["127.0.0.1:${FRONT2_PORT:-8082}:8080", "127.0.0.1:${FRONT2_S3_PORT:-}:9000"]

  postgres:
    image: ${POSTGRES_IMAGE:-postgres:17-bookworm}
    environment:
      POSTGRES_USER: tannery
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a secret}
    volumes: ["catalog:/var/lib/postgresql/data"]
    # SIGTERM would wait for the front ends to disconnect.
    stop_signal: SIGINT
    healthcheck:
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=tannery"]
      interval: 3s
      start_period: 60s
    restart: unless-stopped

  storage1:
    <<: *storage
    volumes: ["storage1:/data"]
  storage2:
    <<: *storage
    volumes: ["storage2:/data"]
  storage3:
    <<: *storage
    volumes: ["storage3:/data"]
  storage4:
    <<: *storage
    volumes: ["storage4:/data"]

volumes:
  catalog:
  keys:
  storage1:
  storage2:
  storage3:
  storage4:
