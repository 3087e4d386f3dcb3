# For `promtool test rules`. Each case checks the whole set of firing alerts, early and late.
rule_files:
  - ../../deploy/prometheus/alerts.yaml

tests:
  - name: a proxy that stays down
    interval: 1m
    input_series:
      - series: up{job="coalescer", instance="a"}
        values: 1 1 0x40
    promql_expr_test:
      - expr: &firing 'count by (alertname) (ALERTS{alertstate="firing"})'
        eval_time: 5m
      - expr: *firing
        eval_time: 8m
        exp_samples: [{labels: '{alertname="CoalescerDown"}', value: 1}]

  - name: one request in ten times out
    interval: 1m
    input_series:
      - series: coalescer_requests_total{job="coalescer", target="graph", mode="batched", code="200"}
        values: 0+1000x40
      - series: coalescer_errors_total{job="coalescer", target="graph", reason="timeout"}
        values: 0+100x40
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="CoalescerFailingRequests"}', value: 1}]
    alert_rule_test:
      - alertname: CoalescerFailingRequests
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, job: coalescer, target: graph}
            exp_annotations:
              summary: The proxy gets no usable answer from an upstream.
              description: 10% of the requests for graph fail.

  - name: connections are refused before routing
    interval: 1m
    input_series:
      - series: coalescer_errors_total{job="coalescer", target="_unrouted", reason="too_many_connections"}
        values: 0+5x40
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="CoalescerSheddingLoad"}', value: 1}]

  - name: a single write loses its answer
    interval: 1m
    input_series:
      - series: coalescer_unknown_outcomes_total{job="coalescer", target="graph"}
        values: 0 0 0 1x40
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
      - expr: *firing
        eval_time: 4m
        exp_samples: [{labels: '{alertname="CoalescerUnknownWriteOutcomes"}', value: 1}]

  - name: a suspension that lapses for its probes
    interval: 1m
    input_series:
      - series: coalescer_batching_suspended{job="coalescer", target="graph"}
        values: 1 1 0 1 1 0 1 1 0 1 1 0 1 1 0 1 1 0 1 1 0
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 17m
        exp_samples: [{labels: '{alertname="CoalescerBatchingSuspended"}', value: 1}]

  - name: one request in ten is resent
    interval: 1m
    input_series:
      - series: coalescer_requests_total{job="coalescer", target="graph", mode="batched", code="200"}
        values: 0+1000x40
      - series: coalescer_resends_total{job="coalescer", target="graph", reason="unknown"}
        values: 0+100x40
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CoalescerResending"}', value: 1}]

  - name: the upstream throttles, and the proxy retries
    interval: 1m
    input_series:
      - series: coalescer_requests_total{job="coalescer", target="graph", mode="batched", code="200"}
        values: 0+1000x40
      - series: coalescer_requests_total{job="coalescer", target="graph", mode="batched", code="429"}
        values: 0+100x40
      - series: coalescer_resends_total{job="coalescer", target="graph", reason="throttled"}
        values: 0+300x40
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CoalescerThrottled"}', value: 1}]

  - name: half of the requests wait over a second
    interval: 1m
    input_series:
      - series: coalescer_window_wait_seconds_bucket{job="coalescer", target="graph", le="1.0"}
        values: 0+50x40
      - series: coalescer_window_wait_seconds_bucket{job="coalescer", target="graph", le="5.0"}
        values: 0+100x40
      - series: coalescer_window_wait_seconds_bucket{job="coalescer", target="graph", le="+Inf"}
        values: 0+100x40
    promql_expr_test:
      - expr: *firing
        eval_time: 8m
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="CoalescerQueueing"}', value: 1}]

  - name: a process uses its whole core
    interval: 1m
    input_series:
      - series: process_cpu_seconds_total{job="coalescer", instance="a"}
        values: 0+58x40
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 25m
        exp_samples: [{labels: '{alertname="CoalescerCpuSaturated"}', value: 1}]

  - name: a bad config stays in place
    interval: 1m
    input_series:
      - series: coalescer_config_last_reload_successful{job="coalescer"}
        values: 1 0x40
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
      - expr: *firing
        eval_time: 8m
        exp_samples: [{labels: '{alertname="CoalescerConfigRefused"}', value: 1}]

  - name: a caller keeps using a wrong prefix
    interval: 1m
    input_series:
      - series: coalescer_errors_total{job="coalescer", target="_unrouted", reason="no_route"}
        values: 0+5x40
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CoalescerUnroutedRequests"}', value: 1}]

  - name: one namespace's proxies all go, while another's are replaced
    interval: 1m
    input_series:
      - series: up{job="coalescer", namespace="a", instance="a"}
        values: 1 1 1 stale
      - series: up{job="coalescer", namespace="b", instance="old"}
        values: 1 1 1 stale
      - series: up{job="coalescer", namespace="b", instance="new"}
        values: _ _ _ _ 1x40
    promql_expr_test:
      - expr: *firing
        eval_time: 6m
      - expr: *firing
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CoalescerVanished"}', value: 1}]

  - name: a verified read differs
    interval: 1m
    input_series:
      - series: coalescer_verified_total{job="coalescer", target="graph", result="differs"}
        values: 0 0 0 1x40
    promql_expr_test:
      - expr: *firing
        eval_time: 2m
      - expr: *firing
        eval_time: 4m
        exp_samples: [{labels: '{alertname="CoalescerReadsDiffer"}', value: 1}]

  - name: the proxy's own 429 is not blamed on the upstream
    interval: 1m
    input_series:
      - series: coalescer_requests_total{job="coalescer", target="graph", mode="rejected", code="429"}
        values: 0+100x40
      - series: coalescer_errors_total{job="coalescer", target="graph", reason="rate_limited"}
        values: 0+100x40
    promql_expr_test:
      - expr: *firing
        eval_time: 4m
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CoalescerRateLimited"}', value: 1}]

  - name: one proxy of two has lost the rate limit's store
    interval: 1m
    input_series:
      - series: coalescer_rate_limit_store_down{job="coalescer", target="crm", pod="a"}
        values: 0x40
      - series: coalescer_rate_limit_store_down{job="coalescer", target="crm", pod="b"}
        values: 0x10 1x30
    promql_expr_test:
      - expr: *firing
        eval_time: 13m
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CoalescerRateLimitStoreDown"}', value: 1}]

  - name: replies keep waiting for memory
    interval: 1m
    input_series:
      - series: coalescer_holds_total{job="coalescer", target="graph", reason="memory"}
        values: 0+5x40
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CoalescerReplyMemoryFull"}', value: 1}]

  - name: an app keeps asking for a host that is not allowed
    interval: 1m
    input_series:
      - series: coalescer_tunnels_total{job="coalescer", result="refused"}
        values: 0+5x40
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
      - expr: *firing
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CoalescerTunnelsFailing"}', value: 1}]

  - name: blips, low rates, callers' faults and other jobs raise nothing
    interval: 1m
    input_series:
      - series: coalescer_requests_total{job="coalescer", target="graph", mode="batched", code="200"}
        values: 0+1000x40
      - series: up{job="coalescer", instance="a"}
        values: 1 0 0 1x40
      - series: up{job="another"}
        values: 0x40
      - series: coalescer_errors_total{job="coalescer", target="graph", reason="timeout"}
        values: 0+10x40
      - series: coalescer_errors_total{job="coalescer", target="graph", reason="client_timeout"}
        values: 0+200x40
      - series: coalescer_errors_total{job="coalescer", target="graph", reason="queue_full"}
        values: 0 0 50x40
      - series: coalescer_unknown_outcomes_total{job="coalescer", target="graph"}
        values: 3x40
      - series: coalescer_batching_suspended{job="coalescer", target="graph"}
        values: 1 1 0x40
      - series: coalescer_resends_total{job="coalescer", target="graph", reason="not_run"}
        values: 0+10x40
      - series: coalescer_requests_total{job="coalescer", target="graph", mode="batched", code="429"}
        values: 0+10x40
      - series: coalescer_window_wait_seconds_bucket{job="coalescer", target="graph", le="1.0"}
        values: 0+95x40
      - series: coalescer_window_wait_seconds_bucket{job="coalescer", target="graph", le="5.0"}
        values: 0+100x40
      - series: coalescer_window_wait_seconds_bucket{job="coalescer", target="graph", le="+Inf"}
        values: 0+100x40
      - series: process_cpu_seconds_total{job="coalescer", instance="a"}
        values: 0+40x40
      - series: coalescer_config_last_reload_successful{job="coalescer"}
        values: 1 0 0 1x40
      - series: coalescer_errors_total{job="coalescer", target="_unrouted", reason="no_route"}
        values: 0 1x40
      - series: coalescer_resends_total{job="coalescer", target="graph", reason="no_result"}
        values: 0+300x40
      - series: coalescer_holds_total{job="coalescer", target="graph", reason="rate_limit"}
        values: 0+900x40
      - series: coalescer_verified_total{job="coalescer", target="graph", result="failed"}
        values: 0+5x40
      - series: coalescer_errors_total{job="coalescer", target="_unrouted", reason="upstream_unreachable"}
        values: 0+5x40
      - series: coalescer_requests_total{job="coalescer", target="_unrouted", mode="rejected", code="404"}
        values: 0 1x40
      - series: coalescer_tunnels_total{job="coalescer", result="opened"}
        values: 0+5x40
      - series: coalescer_tunnels_total{job="coalescer", result="failed"}
        values: 0 1x40
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[40m])
        eval_time: 40m
