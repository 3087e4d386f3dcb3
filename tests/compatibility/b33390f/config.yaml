# Every key of the first release. Never edit this file: later releases must read it as it is.
listen: 0.0.0.0:8000
admin: "[::1]:9000"
tls: {cert: main.crt, key: main.key}
limits:
  max_request_line: 8KiB
  max_header_bytes: 16KiB
  max_headers: 50
  max_connections: 100
  client_timeout: 5s
  keepalive_timeout: 70s
drain: {delay: 1s, timeout: 2s}
log: {level: warning, format: json, requests: true}
targets:
  shop:
    dialect: odata
    upstream: https://shop.example/gateway
    prefix: /shop
    host: shop.localhost
    window: {mode: fixed, max_wait: 5ms, max_requests: 7, max_bytes: 1MB}
    timeout: 9s
    max_in_flight: 3
    max_queued: 40
    max_queued_bytes: 2MiB
    max_buffered_bytes: 5MB
    max_lanes: 6
    max_body: 100KB
    max_reply: 3MB
    merge_reads: false
    group_timeout: 3s
    throttle: {retries: 2, default_wait: 500ms}
    exclude: [POST /gateway/*/Slow]
    part_headers: [x-job]
    rewrite_links: false
    public_url: https://front.example/shop
    probe_interval: 30s
    connect_timeout: 2s
    idle_timeout: 1s
    ca_file: authority.pem
    proxy: http://egress.example:3128
    service_root: /gateway/catalog
    part_urls: absolute
    odata_version: "2"
    stops_on_error: true
  blobs:
    dialect: azure-blob
    upstream: http://127.0.0.1:10000
    listen: 127.0.0.1:8001
    tls: {cert: blobs.crt, key: blobs.key}
    account: account1
    account_key: a2V5
    path_style: path
