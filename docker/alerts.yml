groups:
- name: search-sidecar
  rules:
  - alert: SidecarDown
    expr: up{job="sidecar"} == 0
    for: 2m
    labels:
      severity: critical
    annotations:
      summary: The sidecar cannot be scraped.
  - alert: SidecarWrongAnswer
    expr: increase(sidecar_verifications_total{result="mismatch"}[1h]) > 0
    labels:
      severity: critical
    annotations:
      summary: An answer differed from the engine's. The technique is switched off, and the log says which.
  - alert: SidecarCannotPoll
    expr: sidecar_unreadable_targets > 0
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: Some indices get no hits. Run sidecar check.
  - alert: SidecarUpstreamErrors
    expr: sum without (status) (rate(sidecar_upstream_errors_total[5m])) > 0.01 * sum without (kind) (rate(sidecar_upstream_requests_total[5m]))
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: Over 1% of the requests to the engine end in a 429, 502 or 504.
  - alert: SidecarFaults
    expr: increase(sidecar_faults_total[15m]) > 0
    labels:
      severity: warning
    annotations:
      summary: A technique had a fault, and the engine answered instead. The log has the trace.
  - alert: SidecarConfigRefused
    expr: sidecar_config_is_bad > 0
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: The last reload was refused, and the next restart will fail too.
  - alert: SidecarTierBuildFailed
    expr: increase(sidecar_tier_builds_total{result="failed"}[1h]) > 0
    labels:
      severity: warning
    annotations:
      summary: A tier was not rebuilt. The old one serves on.
