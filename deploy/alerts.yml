# Prometheus alert rules. List this file under `rule_files`, and scrape /metrics in a job called tannery.

groups:
  - name: tannery
    rules:
      - alert: TanneryDown
        expr: up{job="tannery"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: TanneryCatalogDown
        expr: tannery_catalog_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The catalog does not answer. /readyz says why."

      - alert: TanneryCatalogBehind
        expr: tannery_catalog_behind == 1
        labels: { severity: critical }
        annotations:
          summary: "The catalog is older than its devices. Run `tannery rebuild-catalog`."

      - alert: TanneryDataUnreadable
        expr: tannery_unreadable_messages > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} messages cannot be read. `tannery ls --in-trouble` lists them."

      - alert: TanneryDataDestroyed
        expr: increase(tannery_unrecoverable_codewords_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: "A codeword is damaged beyond repair. The console's events name the message."

      - alert: TanneryNoToleranceLeft
        expr: tannery_device_losses_tolerated == 0 and tannery_messages > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The next device to fail loses data. `tannery status` says what to do."

      - alert: TanneryDeviceLying
        expr: tannery_device_lying == 1 unless tannery_device_simulated == 1
        labels: { severity: critical }
        annotations:
          summary: "Device {{ $labels.device }} returns wrong bytes under valid checksums. Replace it."

      - alert: TanneryNodeDown
        expr: max by (job) (tannery_nodes_down) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} nodes are down or out of reach. `tannery status` names them."

      - alert: TanneryCatalogMemberDown
        expr: min by (job) (tannery_catalog_members_down) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} members of the catalog are down, and one more may stop the store. `tannery status` says why."

      - alert: TanneryDeviceOffline
        expr: tannery_device_absent == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Device {{ $labels.device }} is offline. `tannery devices` says why."

      - alert: TanneryDeviceNotWritable
        expr: >-
          tannery_device_writable == 0 and tannery_device_online == 1
          unless tannery_device_simulated == 1 unless tannery_device_drained == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Device {{ $labels.device }} is full, read-only or failing."

      - alert: TanneryDeviceSlow
        expr: avg_over_time(tannery_device_slow[30m]) > 0.5 unless tannery_device_simulated == 1
        labels: { severity: warning }
        annotations:
          summary: "Device {{ $labels.device }} answers much later than the others."

      - alert: TanneryDeviceErrors
        expr: increase(tannery_device_errors_total{kind!="lie"}[1d]) > 10
        labels: { severity: warning }
        annotations:
          summary: "Device {{ $labels.device }} had {{ $labels.kind }} errors in over 10 shards in a day."

      - alert: TanneryDeviceFillingUp
        expr: >-
          tannery_device_free_bytes / (tannery_device_free_bytes + tannery_device_used_bytes) < 0.1
          unless tannery_device_drained == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Device {{ $labels.device }} has less than a tenth of its space left."

      - alert: TanneryDeviceSimulated
        expr: tannery_device_simulated == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A fault of device {{ $labels.device }} is still simulated. `tannery devices set {{ $labels.device }} online` ends that."

      - alert: TanneryHealingStuck
        expr: min_over_time(tannery_healing_bytes[1h]) > 0 and delta(tannery_healing_bytes[1h]) >= 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "What waits to be healed is not shrinking. A device may be away or full."

      - alert: TanneryScrubOverdue
        expr: time() - tannery_oldest_scrub_timestamp_seconds > 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "Some data has not been scrubbed for two weeks. Raise scrub_rate, and see that scrub is on."

      - alert: TanneryCertificateDue
        expr: tannery_tls_certificate_due == 1
        labels: { severity: warning }
        annotations:
          summary: "The TLS certificate of {{ $labels.instance }} expires soon, or is not valid. `tannery status` has its date."

      - alert: TanneryAuditLogFailing
        expr: tannery_audit_log_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot write its audit log. `tannery status` says why."

      - alert: TanneryUnaccountedVersions
        expr: tannery_unaccounted_versions > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "Some versions on the devices belong to no message. `tannery unaccounted` lists them."

      - alert: TanneryRequestsFailing
        expr: >-
          sum by (instance) (rate(tannery_http_request_duration_seconds_count{status=~"5.."}[5m]))
          / sum by (instance) (rate(tannery_http_request_duration_seconds_count[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} fails over 5% of its requests."
