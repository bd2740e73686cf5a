# promtool test rules docker/alerts.test.yml. Each alert fires on its cause, and none on a healthy sidecar.
rule_files: [alerts.yml]
tests:
- interval: 1m
  input_series:
  - {series: 'up{job="sidecar"}', values: '0x30'}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarDown
    exp_alerts:
    - exp_labels: {severity: critical, job: sidecar}
      exp_annotations: {summary: The sidecar cannot be scraped.}
- interval: 1m
  input_series:
  - {series: 'sidecar_verifications_total{result="mismatch"}', values: 0 0 1x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarWrongAnswer
    exp_alerts:
    - exp_labels: {severity: critical, result: mismatch}
      exp_annotations: {summary: 'An answer differed from the engine''s. The engine now answers that template, and the log says more.'}
- interval: 1m
  input_series:
  - {series: sidecar_unreadable_targets, values: 1x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarCannotPoll
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: Some indices get no hits. Run sidecar check.}
- interval: 1m
  input_series:
  - {series: 'sidecar_upstream_errors_total{status="502"}', values: 0+5x30}
  - {series: 'sidecar_upstream_requests_total{kind="search"}', values: 0+100x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarUpstreamErrors
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: 'Over 1% of the requests to the engine end in a 429, 502 or 504.'}
- interval: 1m
  input_series:
  - {series: sidecar_faults_total, values: 0+1x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarFaults
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: 'A technique or the store had a fault, and the engine answered instead. The log has the cause.'}
- interval: 1m
  input_series:
  - {series: sidecar_config_is_bad, values: 1x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarConfigRefused
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: 'The last reload was refused, and the next restart will fail too.'}
- interval: 1m
  input_series:
  - {series: 'sidecar_tier_builds_total{result="failed"}', values: 0 0 1x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarTierBuildFailed
    exp_alerts:
    - exp_labels: {severity: warning, result: failed}
      exp_annotations: {summary: A tier was not rebuilt. The old one serves on.}
- interval: 1m
  input_series:
  - {series: sidecar_upstream_nodes_down, values: 1x30}
  - {series: sidecar_overload_relays_total, values: 0+10x30}
  - {series: 'sidecar_searches_total{outcome="miss"}', values: 0+100x30}
  - {series: sidecar_engine_actual_seconds_total, values: 0+3x200}
  - {series: sidecar_engine_direct_seconds_total, values: 0+2x200}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarEngineNodeDown
    exp_alerts:
    - exp_labels: {severity: critical}
      exp_annotations: {summary: A node of the engine does not answer the sidecar.}
  - eval_time: 20m
    alertname: SidecarOverloaded
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: 'The sidecar''s cores are full, so it relays searches that it could answer. Add a worker.'}
  - eval_time: 3h
    alertname: SidecarDoesNotPay
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: The engine works more with the sidecar than it would without. The status page says what keeps searches from being composed.}
- interval: 1m
  input_series:
  - {series: 'sidecar_engine_responses_total{kind="search", status="403"}', values: 0+10x30}
  - {series: 'sidecar_searches_total{outcome="miss"}', values: 0+100x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarSearchesFail
    exp_alerts:
    - exp_labels: {severity: critical, status: '403'}
      exp_annotations: {summary: 'The engine answers over 5% of the searches with 403.'}
- interval: 1m
  input_series:
  - {series: 'sidecar_index_search_errors_total{index="shop"}', values: 0+9x30}
  - {series: 'sidecar_index_searches_total{index="shop", outcome="miss"}', values: 0+10x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarIndexFails
    exp_alerts:
    - exp_labels: {severity: warning, index: 'shop'}
      exp_annotations: {summary: 'Most searches of shop get an error.'}
- interval: 1m
  input_series:
  - {series: 'sidecar_splitting_header{header="cookie"}', values: 1x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarCacheIsSplit
    exp_alerts:
    - exp_labels: {severity: warning, header: 'cookie'}
      exp_annotations: {summary: 'Each value of the header cookie has a cache of its own. Add it to identity.ignore_headers, which is safe if the cluster grants no rights by it.'}
- interval: 1m
  input_series:
  - {series: sidecar_config_restart_pending, values: 1x30}
  alert_rule_test:
  - eval_time: 20m
    alertname: SidecarRestartPending
    exp_alerts:
    - exp_labels: {severity: warning}
      exp_annotations: {summary: 'A reloaded setting takes a restart. GET /settings on the admin port names it.'}
- interval: 1m
  input_series:
  - {series: 'up{job="sidecar"}', values: 1x30}
  - {series: sidecar_config_restart_pending, values: '0x30'}
  - {series: 'sidecar_index_search_errors_total{index="shop"}', values: 0+1x30}
  - {series: 'sidecar_index_searches_total{index="shop", outcome="miss"}', values: 0+10x30}
  - {series: 'sidecar_engine_responses_total{kind="search", status="400"}', values: 0+1x30}
  - {series: sidecar_upstream_nodes_down, values: '0x30'}
  - {series: sidecar_overload_relays_total, values: 0+1x30}
  - {series: 'sidecar_searches_total{outcome="miss"}', values: 0+100x30}
  - {series: sidecar_engine_actual_seconds_total, values: 0+1x200}
  - {series: sidecar_engine_direct_seconds_total, values: 0+2x200}
  - {series: 'sidecar_verifications_total{result="mismatch"}', values: '0x30'}
  - {series: sidecar_unreadable_targets, values: '0x30'}
  - {series: 'sidecar_upstream_errors_total{status="502"}', values: '0x30'}
  - {series: 'sidecar_upstream_requests_total{kind="search"}', values: 0+100x30}
  - {series: sidecar_faults_total, values: '0x30'}
  - {series: sidecar_config_is_bad, values: '0x30'}
  - {series: 'sidecar_tier_builds_total{result="failed"}', values: '0x30'}
  alert_rule_test:
  - {eval_time: 20m, alertname: SidecarDown}
  - {eval_time: 20m, alertname: SidecarEngineNodeDown}
  - {eval_time: 20m, alertname: SidecarOverloaded}
  - {eval_time: 3h, alertname: SidecarDoesNotPay}
  - {eval_time: 20m, alertname: SidecarWrongAnswer}
  - {eval_time: 20m, alertname: SidecarCannotPoll}
  - {eval_time: 20m, alertname: SidecarUpstreamErrors}
  - {eval_time: 20m, alertname: SidecarFaults}
  - {eval_time: 20m, alertname: SidecarConfigRefused}
  - {eval_time: 20m, alertname: SidecarTierBuildFailed}
  - {eval_time: 20m, alertname: SidecarSearchesFail}
  - {eval_time: 20m, alertname: SidecarIndexFails}
  - {eval_time: 20m, alertname: SidecarCacheIsSplit}
  - {eval_time: 20m, alertname: SidecarRestartPending}
