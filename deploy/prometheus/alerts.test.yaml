rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a proxy that stays down, but not one that restarts
    interval: 1m
    input_series:
      - { series: 'up{job="mproxy", instance="bad"}', values: 1 0x10 }
      - { series: 'up{job="mproxy", instance="good"}', values: 1 0 1x9 }
    alert_rule_test:
      - { alertname: MproxyDown, eval_time: 2m, exp_alerts: [] }
      - alertname: MproxyDown
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: critical }
            exp_annotations:
              summary: "mproxy at bad does not answer."
      - { alertname: MproxyAbsent, eval_time: 10m, exp_alerts: [] }

  - name: a job that has lost all its targets
    interval: 1m
    input_series:
      - { series: 'up{job="mproxy", instance="bad"}', values: 1 stale }
    alert_rule_test:
      - alertname: MproxyAbsent
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: mproxy, severity: critical }
            exp_annotations:
              summary: "Prometheus finds no mproxy to scrape."

  - name: three restarts, but not one
    interval: 1m
    input_series:
      - { series: 'mproxy_process_start_time_seconds{job="mproxy", instance="bad"}', values: 0 60 120 180x5 }
      - { series: 'mproxy_process_start_time_seconds{job="mproxy", instance="good"}', values: 0 60x7 }
    alert_rule_test:
      - alertname: MproxyRestarting
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning }
            exp_annotations:
              summary: "mproxy at bad keeps restarting. Look for an uncaught exception, or a memory limit."

  - name: dials that keep failing, but not one burst
    interval: 1m
    input_series:
      - { series: 'mproxy_broker_dial_failures_total{job="mproxy", instance="bad"}', values: 0+5x10 }
      - { series: 'mproxy_broker_dial_failures_total{job="mproxy", instance="good"}', values: 0x4 500x5 }
    alert_rule_test:
      - alertname: MproxyBrokerUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: critical }
            exp_annotations:
              summary: "mproxy at bad cannot reach its broker, and turns clients away."

  - name: a broker that stays silent to the readiness probe, though no client comes
    interval: 1m
    input_series:
      - { series: 'mproxy_broker_up{job="mproxy", instance="bad"}', values: 1 0x9 }
      - { series: 'mproxy_broker_up{job="mproxy", instance="good"}', values: 1 0 1x8 }
    alert_rule_test:
      - alertname: MproxyBrokerUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: critical }
            exp_annotations:
              summary: "mproxy at bad cannot reach its broker, and turns clients away."

  - name: a new shortage of descriptors, but not an old one
    interval: 1m
    input_series:
      - { series: 'mproxy_descriptor_shortages_total{job="mproxy", instance="bad"}', values: 0x8 1x2 }
      - { series: 'mproxy_descriptor_shortages_total{job="mproxy", instance="good"}', values: 0 1x10 }
    alert_rule_test:
      - alertname: MproxyOutOfDescriptors
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: critical }
            exp_annotations:
              summary: "mproxy at bad is out of file descriptors, and turns clients away."

  - name: few descriptors left
    interval: 1m
    input_series:
      - { series: 'mproxy_process_open_fds{job="mproxy", instance="bad"}', values: 900x15 }
      - { series: 'mproxy_process_max_fds{job="mproxy", instance="bad"}', values: 1000x15 }
      - { series: 'mproxy_process_open_fds{job="mproxy", instance="good"}', values: 700x15 }
      - { series: 'mproxy_process_max_fds{job="mproxy", instance="good"}', values: 1000x15 }
    alert_rule_test:
      - alertname: MproxyDescriptorsLow
        eval_time: 12m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning }
            exp_annotations:
              summary: "mproxy at bad uses 90% of its file descriptors."

  - name: a full core
    interval: 1m
    input_series:
      - { series: 'mproxy_process_cpu_seconds_total{job="mproxy", instance="bad"}', values: 0+57x20 }
      - { series: 'mproxy_process_cpu_seconds_total{job="mproxy", instance="good"}', values: 0+40x20 }
    alert_rule_test:
      - alertname: MproxySaturated
        eval_time: 18m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning }
            exp_annotations:
              summary: "mproxy at bad uses nearly all of its one core."

  - name: a broken config, but not one that was mended
    interval: 1m
    input_series:
      - { series: 'mproxy_last_reload_successful{job="mproxy", instance="bad"}', values: 1 0x10 }
      - { series: 'mproxy_last_reload_successful{job="mproxy", instance="good"}', values: 1 0 0 1x8 }
    alert_rule_test:
      - alertname: MproxyReloadFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning }
            exp_annotations:
              summary: "mproxy at bad runs on its old config, and may not start again. Its log says why."

  - name: certificates with a month, a week and no time left
    interval: 1m
    input_series:
      - {
          series: 'mproxy_certificate_expiry_seconds{job="mproxy", instance="good", file="month.crt"}',
          values: 2592000x15,
        }
      - {
          series: 'mproxy_certificate_expiry_seconds{job="mproxy", instance="bad", file="week.crt"}',
          values: 604800x15,
        }
      - { series: 'mproxy_certificate_expiry_seconds{job="mproxy", instance="bad", file="gone.crt"}', values: -60x15 }
    alert_rule_test:
      - alertname: MproxyCertificateExpiring
        eval_time: 12m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning, file: week.crt }
            exp_annotations:
              summary: "week.crt at bad expires within two weeks."
          - exp_labels: { job: mproxy, instance: bad, severity: critical, file: gone.crt }
            exp_annotations:
              summary: "gone.crt at bad has expired, or will within two days."

  - name: the first fault of a hook, and a later one
    interval: 1m
    input_series:
      - {
          series: 'mproxy_hook_faults_total{job="mproxy", instance="bad", hook="fleet", phase="authConnect"}',
          values: _x5 1x25 2x5,
        }
    alert_rule_test:
      - alertname: MproxyHookFaults
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning, hook: fleet, phase: authConnect }
            exp_annotations:
              summary: "authConnect of the hook fleet fails at bad."
      - { alertname: MproxyHookFaults, eval_time: 25m, exp_alerts: [] }
      - alertname: MproxyHookFaults
        eval_time: 33m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning, hook: fleet, phase: authConnect }
            exp_annotations:
              summary: "authConnect of the hook fleet fails at bad."

  - name: more refused than accepted, but not on a busy or a quiet proxy
    interval: 1m
    input_series:
      - { series: 'mproxy_denied_total{job="mproxy", instance="bad", action="connect", by="auth"}', values: 0+600x25 }
      - { series: 'mproxy_connections_total{job="mproxy", instance="bad"}', values: 0+60x25 }
      - { series: 'mproxy_denied_total{job="mproxy", instance="busy", action="connect", by="auth"}', values: 0+600x25 }
      - { series: 'mproxy_connections_total{job="mproxy", instance="busy"}', values: 0+6000x25 }
      - { series: 'mproxy_denied_total{job="mproxy", instance="quiet", action="connect", by="auth"}', values: 0+6x25 }
      - { series: 'mproxy_connections_total{job="mproxy", instance="quiet"}', values: 0x25 }
    alert_rule_test:
      - alertname: MproxyConnectsRefused
        eval_time: 22m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning }
            exp_annotations:
              summary: "mproxy at bad refuses more clients than it accepts."

  - name: an internal error, but no other disconnect
    interval: 1m
    input_series:
      - { series: 'mproxy_disconnects_total{job="mproxy", instance="bad", cause="internal"}', values: 0 0 1x5 }
      - { series: 'mproxy_disconnects_total{job="mproxy", instance="good", cause="lost"}', values: 0+9x7 }
    alert_rule_test:
      - alertname: MproxyInternalErrors
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning, cause: internal }
            exp_annotations:
              summary: "A defect in mproxy ended a connection at bad. Its log has the stack."

  - name: lost log lines
    interval: 1m
    input_series:
      - { series: 'mproxy_log_dropped_total{job="mproxy", instance="bad"}', values: 0 0 40x5 }
      - { series: 'mproxy_log_dropped_total{job="mproxy", instance="good"}', values: 0x7 }
    alert_rule_test:
      - alertname: MproxyLogLinesDropped
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning }
            exp_annotations:
              summary: "What reads the log of mproxy at bad is too slow, and lines are lost."

  - name: an audit log that stays unwritable, but not one that stumbles
    interval: 1m
    input_series:
      - { series: 'mproxy_audit_failing{job="mproxy", instance="bad"}', values: 0 1x9 }
      - { series: 'mproxy_audit_failing{job="mproxy", instance="good"}', values: 0 1 0x8 }
    alert_rule_test:
      - alertname: MproxyAuditFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: critical }
            exp_annotations:
              summary: "mproxy at bad cannot write its audit log. Look for a full disk."

  - name: a traffic log that stays unwritable or drops events, but not one that has recovered
    interval: 1m
    input_series:
      - { series: 'mproxy_record_failing{job="mproxy", instance="full"}', values: 0 1x9 }
      - { series: 'mproxy_record_failing{job="mproxy", instance="good"}', values: 0 1 0x8 }
      - { series: 'mproxy_record_dropped_total{job="mproxy", instance="slow"}', values: 0+100x9 }
      - { series: 'mproxy_record_dropped_total{job="mproxy", instance="good"}', values: 5x10 }
    alert_rule_test:
      - alertname: MproxyRecordFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: full, severity: warning }
            exp_annotations:
              summary: "The traffic log of mproxy at full is missing events. Look for a full or slow disk."
          - exp_labels: { job: mproxy, instance: slow, severity: warning }
            exp_annotations:
              summary: "The traffic log of mproxy at slow is missing events. Look for a full or slow disk."

  - name: messages that were dropped lately, but not long ago
    interval: 1m
    input_series:
      - { series: 'mproxy_dropped_messages_total{job="mproxy", instance="bad"}', values: 0 0 0 5x7 }
      - { series: 'mproxy_dropped_messages_total{job="mproxy", instance="good"}', values: 5x10 }
    alert_rule_test:
      - alertname: MproxyMessagesDropped
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: mproxy, instance: bad, severity: warning }
            exp_annotations:
              summary: "mproxy at bad dropped messages that a slow hook or a rate still held when their session ended."
