# For a scrape job named mproxy. Test a change with: promtool test rules alerts.test.yaml
groups:
  - name: mproxy
    rules:
      - alert: MproxyDown
        expr: up{job="mproxy"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "mproxy at {{ $labels.instance }} does not answer."

      - alert: MproxyAbsent
        expr: absent(up{job="mproxy"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Prometheus finds no mproxy to scrape."

      - alert: MproxyRestarting
        expr: changes(mproxy_process_start_time_seconds[30m]) >= 3
        labels: { severity: warning }
        annotations:
          summary: "mproxy at {{ $labels.instance }} keeps restarting. Look for an uncaught exception, or a memory limit."

      - alert: MproxyBrokerUnreachable
        expr: mproxy_broker_up == 0 or rate(mproxy_broker_dial_failures_total[2m]) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "mproxy at {{ $labels.instance }} cannot reach its broker, and turns clients away."

      - alert: MproxyOutOfDescriptors
        expr: increase(mproxy_descriptor_shortages_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "mproxy at {{ $labels.instance }} is out of file descriptors, and turns clients away."

      - alert: MproxyDescriptorsLow
        expr: mproxy_process_open_fds / mproxy_process_max_fds > 0.8
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "mproxy at {{ $labels.instance }} uses {{ $value | humanizePercentage }} of its file descriptors."

      - alert: MproxySaturated
        expr: rate(mproxy_process_cpu_seconds_total[5m]) > 0.85
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "mproxy at {{ $labels.instance }} uses nearly all of its one core."

      - alert: MproxyReloadFailed
        expr: mproxy_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "mproxy at {{ $labels.instance }} runs on its old config, and may not start again. Its log says why."

      - alert: MproxyCertificateExpiring
        expr: 2 * 86400 <= mproxy_certificate_expiry_seconds < 14 * 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.file }} at {{ $labels.instance }} expires within two weeks."

      - alert: MproxyCertificateExpiring
        expr: mproxy_certificate_expiry_seconds < 2 * 86400
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.file }} at {{ $labels.instance }} has expired, or will within two days."

      - alert: MproxyHookFaults
        # A hook's series begins at its first fault, in which increase() sees no rise.
        expr: >-
          increase(mproxy_hook_faults_total[10m]) > 0
          or (mproxy_hook_faults_total unless mproxy_hook_faults_total offset 10m)
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.phase }} of the hook {{ $labels.hook }} fails at {{ $labels.instance }}."

      - alert: MproxyConnectsRefused
        expr: >-
          sum without (action, by) (rate(mproxy_denied_total{action="connect"}[5m])) > 1
          > rate(mproxy_connections_total[5m])
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "mproxy at {{ $labels.instance }} refuses more clients than it accepts."

      - alert: MproxyInternalErrors
        expr: increase(mproxy_disconnects_total{cause="internal"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A defect in mproxy ended a connection at {{ $labels.instance }}. Its log has the stack."

      - alert: MproxyLogLinesDropped
        expr: increase(mproxy_log_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "What reads the log of mproxy at {{ $labels.instance }} is too slow, and lines are lost."

      - alert: MproxyAuditFailing
        expr: mproxy_audit_failing == 1 or increase(mproxy_audit_dropped_total[5m]) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "mproxy at {{ $labels.instance }} cannot write its audit log. Look for a full disk."

      - alert: MproxyRecordFailing
        expr: mproxy_record_failing == 1 or increase(mproxy_record_dropped_total[5m]) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The traffic log of mproxy at {{ $labels.instance }} is missing events. Look for a full or slow disk."

      - alert: MproxyMessagesDropped
        expr: increase(mproxy_dropped_messages_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "mproxy at {{ $labels.instance }} dropped messages that a slow hook or a rate still held when their session ended."
