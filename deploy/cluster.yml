# Four nodes of four disks behind a load balancer, as `tannery init` sets them up. See docs/cluster.md.

x-image: &image
  build:
    context: ..
    args:
      - RUST_IMAGE
      - RUNTIME_IMAGE
      - MORE_PACKAGES=postgresql patroni python3-etcd etcd-server etcd-client haproxy
  read_only: true
  tmpfs: /tmp
  cap_drop: [ALL]

x-node: &node
  <<: *image
  entrypoint: /deploy/start-node
  command: []
  environment:
    TANNERY_CONFIG: /var/lib/tannery/tannery.toml
  depends_on:
    init: { condition: service_completed_successfully }
  restart: unless-stopped
  stop_grace_period: 60s

services:
  # Its volume has the key and the folders from which a node is replaced.
  init:
    <<: *image
    entrypoint: [sh, -c, "[ -e /keys/node4/tannery.key ] || tannery init 'node{1..4}:/mnt/disk{1..4}' --dir /keys"]
    command: []
    volumes: ["folders:/keys"]

  node1:
    <<: *node
    hostname: node1
    volumes: [".:/deploy:ro", "folders:/keys:ro", "home1:/var/lib/tannery", "disks1:/mnt"]
  node2:
    <<: *node
    hostname: node2
    volumes: [".:/deploy:ro", "folders:/keys:ro", "home2:/var/lib/tannery", "disks2:/mnt"]
  node3:
    <<: *node
    hostname: node3
    volumes: [".:/deploy:ro", "folders:/keys:ro", "home3:/var/lib/tannery", "disks3:/mnt"]
  node4:
    <<: *node
    hostname: node4
    volumes: [".:/deploy:ro", "folders:/keys:ro", "home4:/var/lib/tannery", "disks4:/mnt"]

  balancer:
    <<: *image
    entrypoint: [haproxy, -W, -f, /deploy/haproxy.cfg]
    command: []
    volumes: [".:/deploy:ro"]
    ports: ["127.0.0.1:${TANNERY_PORT:-8080}:8080", "127.0.0.1:${TANNERY_S3_PORT:-9000}:9000"]
    restart: unless-stopped

volumes: { folders: {}, home1: {}, home2: {}, home3: {}, home4: {}, disks1: {}, disks2: {}, disks3: {}, disks4: {} }
