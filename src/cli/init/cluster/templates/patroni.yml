# This file holds secrets. `patronictl -c @home@/patroni.yml list` shows the members.
scope: tannery
name: "@name@"
log: { level: WARNING }

restapi:
  listen: "@bind@:@patroni_port@"
  connect_address: "@host@:@patroni_port@"
  certfile: @home@/node.crt
  keyfile: @home@/node.key
  cafile: @home@/ca.crt
  verify_client: required
ctl: { cacert: @home@/ca.crt, certfile: @home@/node.crt, keyfile: @home@/node.key }

# Only this machine's. Patroni would go on watching one that has frozen, and miss a fail-over.
etcd3:
  hosts: "@host@:@etcd_port@"
  use_proxies: true
  protocol: https
  cacert: @home@/ca.crt
  cert: @home@/node.crt
  key: @home@/node.key

# This part counts only when the catalog is made. Later, use `patronictl edit-config`.
bootstrap:
  initdb: [{ encoding: UTF8 }, { locale: C }, data-checksums]
  post_bootstrap: @home@/postgres-bin/psql --quiet --set ON_ERROR_STOP=1 --file @home@/catalog.sql
  dcs:
    ttl: 20
    loop_wait: 2
    retry_timeout: 9
    primary_start_timeout: 10
    postgresql:
      use_pg_rewind: true
      parameters:
        max_connections: @connections@
        # A commit waits for either standby, so losing one holds up nothing. Patroni promotes the one that has more.
        synchronous_standby_names: "ANY 1 (*)"
        # A member that has missed more than this needs `patronictl reinit`.
        wal_keep_size: 8GB

postgresql:
  listen: "@bind@:@postgres_port@"
  connect_address: "@host@:@postgres_port@"
  data_dir: @home@/postgres
  bin_dir: @home@/postgres-bin
  pgpass: @home@/pgpass
  use_unix_socket: true
  use_unix_socket_repl: true
  remove_data_directory_on_rewind_failure: true
  remove_data_directory_on_diverged_timelines: true
  basebackup: { checkpoint: fast }
  authentication:
    superuser: { username: postgres, password: "@superuser_password@", sslmode: verify-full, sslrootcert: @home@/ca.crt }
    replication: { username: replicator, password: "@replication_password@", sslmode: verify-full, sslrootcert: @home@/ca.crt }
  parameters:
    unix_socket_directories: @home@
    password_encryption: scram-sha-256
    shared_buffers: 1GB
    jit: "off"
    ssl: "on"
    ssl_cert_file: @home@/node.crt
    ssl_key_file: @home@/node.key
  pg_hba:
    # Only this account can reach the socket.
    - local all all trust
    - local replication all trust
    - hostssl all all all scram-sha-256
    - hostssl replication replicator all scram-sha-256
