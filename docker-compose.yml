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
    environment:
      # Safe only while the port is published on loopback. Otherwise set TANNERY_API_TOKEN.
      - TANNERY_ALLOW_UNAUTHENTICATED=true
      - TANNERY_ADMIN_TOKEN
      - TANNERY_API_TOKEN
    volumes:
      - data:/data
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    # Longer than the server's shutdown_timeout.
    stop_grace_period: 40s

volumes:
  data:
