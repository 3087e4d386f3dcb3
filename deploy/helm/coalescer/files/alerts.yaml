# Every selector says job="coalescer". The Helm chart narrows that text to its own release.
groups:
  - name: coalescer
    rules:
      - alert: CoalescerDown
        expr: up{job="coalescer"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A proxy does not answer scrapes.
          description: "{{ $labels.instance }} is down, or its admin port cannot be reached."

      - alert: CoalescerVanished
        # By job, since a single pod goes at every rollout. It ends by itself after a day.
        expr: |
          max by (namespace, job) (present_over_time(up{job="coalescer"}[1d]))
          unless max by (namespace, job) (up{job="coalescer"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Prometheus no longer finds any proxy to scrape.
          description: "The pods of {{ $labels.job }} are gone, or their monitor no longer selects them."

      - alert: CoalescerFailingRequests
        expr: |
          sum by (namespace, job, target) (rate(coalescer_errors_total{job="coalescer", target!="_unrouted",
            reason=~"upstream_.*|timeout|bad_reply|batch_refused|reply_too_large|internal_error"}[5m]))
          / sum by (namespace, job, target) (rate(coalescer_requests_total{job="coalescer"}[5m]))
          > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The proxy gets no usable answer from an upstream.
          description: "{{ $value | humanizePercentage }} of the requests for {{ $labels.target }} fail."

      - alert: CoalescerSheddingLoad
        expr: |
          sum by (namespace, job, target, reason) (rate(coalescer_errors_total{job="coalescer",
            reason=~"overloaded|queue_full|too_many_lanes|too_many_connections"}[2m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: The proxy is at one of its limits and answers 503.
          description: "Requests for {{ $labels.target }} are refused with {{ $labels.reason }}."

      - alert: CoalescerUnknownWriteOutcomes
        expr: |
          sum by (namespace, job, target)
            (increase(coalescer_unknown_outcomes_total{job="coalescer"}[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: Writes may or may not have run.
          description: "Writes to {{ $labels.target }} lost their answer and were not resent."

      - alert: CoalescerReadsDiffer
        expr: |
          sum by (namespace, job, target)
            (increase(coalescer_verified_total{job="coalescer", result="differs"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: A batched read's answer differed from a direct call's.
          description: "The log's read_differs lines say where the answers of {{ $labels.target }} differ."

      - alert: CoalescerBatchingSuspended
        # A suspension lapses before each probe, so the gauge is read over a few minutes.
        expr: |
          max by (namespace, job, target)
            (max_over_time(coalescer_batching_suspended{job="coalescer"}[5m])) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: A batch endpoint is missing or refuses.
          description: "Requests for {{ $labels.target }} go direct. The log has the upstream's status."

      - alert: CoalescerResending
        # A lookup of a missing id is resent as `no_result`, which is no failure.
        expr: |
          sum by (namespace, job, target)
            (rate(coalescer_resends_total{job="coalescer", reason!~"throttled|no_result"}[5m]))
          / sum by (namespace, job, target) (rate(coalescer_requests_total{job="coalescer"}[5m]))
          > 0.05
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Calls fail, and their requests are sent again one by one.
          description: "{{ $value | humanizePercentage }} of the requests for {{ $labels.target }} are resent."

      - alert: CoalescerThrottled
        expr: |
          sum by (namespace, job, target)
            (rate(coalescer_requests_total{job="coalescer", code="429", mode!="rejected"}[5m]))
          / sum by (namespace, job, target) (rate(coalescer_requests_total{job="coalescer"}[5m]))
          > 0.05
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: An upstream is throttling callers.
          description: "{{ $value | humanizePercentage }} of the requests for {{ $labels.target }} get 429."

      - alert: CoalescerRateLimited
        expr: |
          sum by (namespace, job, target)
            (rate(coalescer_errors_total{job="coalescer", reason="rate_limited"}[2m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The proxy has no upstream call left for some requests, and answers 429.
          description: "Requests for {{ $labels.target }} outrun its rate_limit, or a throttle's pause."

      - alert: CoalescerRateLimitStoreDown
        expr: |
          max by (namespace, job, target) (coalescer_rate_limit_store_down{job="coalescer"}) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A proxy cannot use the store that its rate limit is shared in.
          description: "Each proxy of {{ $labels.target }} keeps to its last share. The log says why."

      - alert: CoalescerQueueing
        expr: |
          histogram_quantile(0.9, sum by (namespace, job, target, le)
            (rate(coalescer_window_wait_seconds_bucket{job="coalescer"}[5m]))) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Requests wait long before they are sent.
          description: "One in ten requests for {{ $labels.target }} waits over a second. coalescer_holds_total says why."

      - alert: CoalescerReplyMemoryFull
        expr: |
          sum by (namespace, job, target)
            (rate(coalescer_holds_total{job="coalescer", reason="memory"}[5m])) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Replies wait for room in memory.
          description: "Replies from {{ $labels.target }} are held back by limits.max_reply_bytes."

      - alert: CoalescerTunnelsFailing
        expr: |
          sum by (namespace, job, result)
            (rate(coalescer_tunnels_total{job="coalescer", result!="opened"}[5m])) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: An app cannot reach some host through the forward port.
          description: "Tunnels end as {{ $labels.result }}. See forward.tunnel and forward.max_tunnels."

      - alert: CoalescerCpuSaturated
        expr: rate(process_cpu_seconds_total{job="coalescer"}[5m]) > 0.9
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: A proxy has used up its one core.
          description: "{{ $labels.instance }} cannot go faster. Add replicas."

      - alert: CoalescerConfigRefused
        expr: coalescer_config_last_reload_successful{job="coalescer"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A proxy refused its new config and runs the old one.
          description: "{{ $labels.instance }} may not survive a restart. Its log says what is wrong."

      - alert: CoalescerUnroutedRequests
        expr: |
          sum by (namespace, job)
            (rate(coalescer_errors_total{job="coalescer", reason="no_route"}[5m])) > 0
        for: 15m
        labels:
          severity: info
        annotations:
          summary: Requests match no target.
          description: A caller's base URL has the wrong prefix, host or port.
