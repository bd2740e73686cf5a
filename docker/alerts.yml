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
      summary: An answer differed from the engine's. The engine now answers that template, and the log says more.
  - alert: SidecarEngineNodeDown
    expr: sidecar_upstream_nodes_down > 0
    for: 2m
    labels:
      severity: critical
    annotations:
      summary: A node of the engine does not answer the sidecar.
  - alert: SidecarOverloaded
    expr: rate(sidecar_overload_relays_total[5m]) > 0.05 * sum without (outcome, detail) (rate(sidecar_searches_total[5m]))
    for: 10m
    labels:
      severity: warning
    annotations:
      summary: The sidecar's cores are full, so it relays searches that it could answer. Add a worker.
  - alert: SidecarDoesNotPay
    expr: increase(sidecar_engine_actual_seconds_total[6h]) > 1.1 * increase(sidecar_engine_direct_seconds_total[6h]) > 60
    for: 1h
    labels:
      severity: warning
    annotations:
      summary: The engine works more with the sidecar than it would without. The status page says what keeps searches from being composed.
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
      summary: A technique or the store had a fault, and the engine answered instead. The log has the cause.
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
  - alert: SidecarSearchesFail
    expr: sum without (kind) (rate(sidecar_engine_responses_total{kind="search", status=~"[45].."}[5m])) > ignoring (status) group_left 0.05 * sum without (outcome, detail) (rate(sidecar_searches_total[5m]))
    for: 5m
    labels:
      severity: critical
    annotations:
      summary: The engine answers over 5% of the searches with {{ $labels.status }}.
  - alert: SidecarIndexFails
    expr: rate(sidecar_index_search_errors_total[5m]) > 0.5 * sum without (outcome) (rate(sidecar_index_searches_total[5m]))
    for: 5m
    labels:
      severity: warning
    annotations:
      summary: Most searches of {{ $labels.index }} get an error.
  - alert: SidecarCacheIsSplit
    expr: sidecar_splitting_header > 0
    labels:
      severity: warning
    annotations:
      summary: Each value of the header {{ $labels.header }} has a cache of its own. Add it to identity.ignore_headers, which is safe if the cluster grants no rights by it.
  - alert: SidecarRestartPending
    expr: sidecar_config_restart_pending > 0
    for: 15m
    labels:
      severity: warning
    annotations:
      summary: A reloaded setting takes a restart. GET /settings on the admin port names it.
