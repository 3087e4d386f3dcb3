listen: 127.0.0.1:0
admin: 127.0.0.1:0
limits:
  max_request_line: 80KiB
  max_header_bytes: 64KiB
  max_headers: 128
  max_connections: 16384
  max_reply_bytes: 200MB
  client_timeout: 60s
  keepalive_timeout: 620s
drain:
  delay: 0s
  timeout: 25s
log:
  level: info
  format: auto
  requests: false
tracing:
  endpoint: http://collector.localhost:4318
rate_limit_store: redis://store.localhost:6379/2
targets:
  models:
    dialect: open-inference
    upstream: http://127.0.0.1:8000
    prefix: /models
    window:
      mode: adaptive
      max_wait: 10ms
      max_requests: 100
      max_bytes: 4MB
    timeout: 100s
    max_in_flight: 64
    max_queued: 10000
    max_queued_bytes: 64MB
    max_buffered_bytes: 128MB
    max_lanes: 10000
    max_body: 4MB
    max_reply: 64MB
    merge_reads: true
    group_timeout: 10s
    throttle:
      retries: 0
      default_wait: 1s
    rate_limit: 600/5m
    rate_limit_scope: user
    rate_limit_unit: items
    verify_reads: 0%
    rewrite_links: true
    probe_interval: 60s
    connect_timeout: 10s
    idle_timeout: 4s
    models:
    - forest
    - ranker-*
    max_items: 32
  own:
    dialect: bulk
    upstream: http://127.0.0.1:8001
    prefix: /own
    window:
      mode: adaptive
      max_wait: 10ms
      max_requests: 100
      max_bytes: 4MB
    timeout: 100s
    max_in_flight: 64
    max_queued: 10000
    max_queued_bytes: 64MB
    max_buffered_bytes: 128MB
    max_lanes: 10000
    max_body: 4MB
    max_reply: 64MB
    merge_reads: true
    group_timeout: 10s
    throttle:
      retries: 0
      default_wait: 1s
    rate_limit_scope: credential
    rate_limit_unit: calls
    verify_reads: 0%
    rewrite_links: true
    probe_interval: 60s
    connect_timeout: 10s
    idle_timeout: 4s
    endpoints:
    - call: POST /query
      bulk: POST /query
      join:
      - /vectors
      single: bare
      results:
      - /ids
      - /distances
      key: position
      max_items: 100
      read: true
      atomic: false
      shape: exact
    - call: GET /entities/{id}
      bulk: GET /entities
      item: '{id}'
      into: ?ids|
      results: /entities
      key: name
      ok:
        /missing: null
      reply:
        '{id}': '{result}'
      max_items: 100
      read: true
      atomic: false
      shape: exact
    - call: POST /posts?fields={fields}
      bulk: POST /batch
      item:
        title: '{body/title}'
      into: /requests
      body:
        validation: normal
        fields: '{fields:list}'
      results: /responses
      key: position
      reply: '{result/body}'
      status: '{result/status}'
      max_items: 100
      read: false
      atomic: false
      shape: exact
