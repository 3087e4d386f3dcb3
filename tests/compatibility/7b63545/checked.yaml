listen: 127.0.0.1:0
admin: 127.0.0.1:0
limits:
  max_request_line: 80KiB
  max_header_bytes: 64KiB
  max_headers: 128
  max_connections: 16384
  max_reply_bytes: 50MB
  client_timeout: 60s
  keepalive_timeout: 620s
drain:
  delay: 0s
  timeout: 25s
log:
  level: info
  format: auto
  requests: false
forward:
  listen: 127.0.0.1:0
  tunnel:
  - login.example:443
  - '*.corp.example:*'
  max_tunnels: 7
  tunnel_idle_timeout: 40s
  proxy: http://egress.example:3128
targets:
  shop:
    dialect: odata
    upstream: https://shop.localhost
    prefix: /shop
    window:
      mode: observe
      max_wait: 10ms
      max_requests: 10
      max_bytes: 4MB
      target_latency: 300ms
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
    rate_limit_scope: target
    verify_reads: 0%
    rewrite_links: true
    probe_interval: 60s
    connect_timeout: 10s
    idle_timeout: 4s
    service_root: /catalog
    part_urls: relative
    odata_version: '4'
    stops_on_error: false
    part_query:
    - amount
    batch_query:
    - mandant
  crm:
    dialect: dataverse
    upstream: https://crm.localhost
    prefix: /crm
    window:
      mode: adaptive
      max_wait: 10ms
      max_requests: 10
      max_bytes: 4MB
    timeout: 100s
    max_in_flight: 48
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
    verify_reads: 0%
    rewrite_links: true
    probe_interval: 60s
    connect_timeout: 10s
    idle_timeout: 4s
    rate_limit: none
  documents:
    dialect: arangodb
    upstream: http://127.0.0.1:8529
    prefix: /db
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
    verify_reads: 0%
    rewrite_links: true
    probe_interval: 60s
    connect_timeout: 10s
    idle_timeout: 4s
    batch_api: arrays
  vectors:
    dialect: embeddings
    upstream: http://127.0.0.1:8081
    prefix: /vectors
    window:
      mode: adaptive
      max_wait: 10ms
      max_requests: 32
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
    verify_reads: 0%
    rewrite_links: true
    probe_interval: 60s
    connect_timeout: 10s
    idle_timeout: 4s
    max_items: 32
  chain:
    dialect: json-rpc
    upstream: http://127.0.0.1:8545
    prefix: /chain
    window:
      mode: adaptive
      max_wait: 10ms
      max_requests: 20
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
    verify_reads: 5%
    rewrite_links: true
    probe_interval: 60s
    connect_timeout: 10s
    idle_timeout: 4s
    reads:
    - eth_get*
    exclude_methods:
    - debug_*
  own:
    dialect: bulk
    upstream: http://127.0.0.1:8000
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
    verify_reads: 0%
    rewrite_links: true
    probe_interval: 60s
    connect_timeout: 10s
    idle_timeout: 4s
    endpoints:
    - call: GET /users/{id}
      bulk: POST /users/batchGet
      item:
        id: '{id:int}'
      into: /ids
      results: /users
      key: /id
      ok:
        /found: 'true'
      reply: '{result/doc}'
      query:
      - market
      max_items: 50
      read: true
      atomic: false
      shape: exact
    - call: GET /teams/{id}
      bulk: GET /teams
      item: '{id}'
      into: ?ids,
      results: /teams
      reply: '{result}'
      max_items: 100
      read: true
      atomic: false
      shape: exact
    - call: POST /users
      bulk: POST /users/batchCreate
      item: '{body}'
      into: /users
      results: /users
      reply: '{result}'
      status: 201
      max_items: 100
      read: false
      atomic: true
      shape: exact
    - call: POST /models/{model}:predict
      bulk: POST /models/{model}:predict
      join:
      - /instances
      - /inputs
      results: /predictions
      shared:
      - /classes
      max_items: 100
      read: true
      atomic: false
      shape: any-number
