# Alert rules for peers that set `metrics` in node.toml, and are scraped as the job "strew".
groups:
  - name: strew
    rules:
      - alert: StrewPeerDown
        expr: up{job="strew"} == 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Start it, or add a peer to take its place."
      - alert: StrewPeerFault
        expr: strew_healthy == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot do its work. Run `strew node status` on it."
      - alert: StrewNeedsHuman
        expr: strew_open_problems > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} open problems. Search its log for 'a human is needed'."
      - alert: StrewCertificateRunsOut
        expr: strew_certificate_expiry_timestamp_seconds - time() < 60 * 86400
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The certificate of {{ $labels.instance }} has under 60 days left. Run `strew authority serve`."
      - alert: StrewStorageNearlyFull
        expr: strew_free_bytes < 0.1 * (strew_free_bytes + strew_stored_bytes)
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is over 90% full. Make room on it, or add a storage peer."
      - alert: StrewAuditorStalled
        expr: strew_audited_vaults > 0 and increase(strew_audit_rounds_total[2h]) == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has finished no round of audits in hours. Read its log, and restart it."
      - alert: StrewAuditsFail
        expr: increase(strew_audit_failures_total[1d]) > 0
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.instance }} found a damaged piece or share today. Its log names the peer."
      - alert: StrewAlertsNotDelivered
        expr: increase(strew_alert_failures_total[2h]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "An alert from {{ $labels.instance }} was not delivered. Run `strew node test-alert` on it."
