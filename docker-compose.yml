# One node: docker compose up
# The admin token: docker compose exec tannery cat /data/admin-token
services:
  tannery:
    build:
      context: .
      args:
        - RUST_IMAGE
        - RUNTIME_IMAGE
    ports:
      - "127.0.0.1:${TANNERY_PORT:-8080}:8080"
      # For S3, if TANNERY_S3_LISTEN is 0.0.0.0:9000. Without the variable, Docker picks a free port.
      - "127.0.0.1:${TANNERY_S3_PORT:-}:9000"
    environment:
      # Safe only while the port is published on loopback. Otherwise set TANNERY_API_TOKEN.
      # With S3 keys, buckets need a token whatever this says.
      - TANNERY_ALLOW_UNAUTHENTICATED=true
      - TANNERY_ADMIN_TOKEN
      - TANNERY_API_TOKEN
      - TANNERY_KEY_FILE
      - TANNERY_TLS_CERTIFICATE
      - TANNERY_TLS_KEY
      - TANNERY_S3_LISTEN
      - TANNERY_S3_ACCESS_KEY
      - TANNERY_S3_SECRET_KEY
    volumes:
      - data:/data
      - ${KEYS_DIR:-keys}:/keys
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    # Longer than the server's shutdown_timeout.
    stop_grace_period: 40s

volumes:
  data:
  keys:
