# Every key that 7b63545 added. Never edit this folder: later releases must read it as it is.
listen: 127.0.0.1:0
admin: 127.0.0.1:0
limits: {max_reply_bytes: 50MB}
forward:
  listen: 127.0.0.1:0
  ca_dir: ca_dir
  tunnel: [login.example, "*.corp.example:*"]
  max_tunnels: 7
  tunnel_idle_timeout: 40s
  proxy: http://egress.example:3128
targets:
  shop:
    dialect: odata
    upstream: https://shop.localhost
    prefix: /shop
    service_root: /catalog
    window: {mode: observe, target_latency: 300ms}
    rate_limit: 600/5m
    rate_limit_scope: target
    part_query: [amount]
    batch_query: [mandant]
  crm: {dialect: dataverse, upstream: "https://crm.localhost", prefix: /crm, rate_limit: none}
  documents: {dialect: arangodb, upstream: "http://127.0.0.1:8529", prefix: /db, batch_api: arrays}
  vectors: {dialect: embeddings, upstream: "http://127.0.0.1:8081", prefix: /vectors, max_items: 32}
  chain:
    dialect: json-rpc
    upstream: http://127.0.0.1:8545
    prefix: /chain
    reads: ["eth_get*"]
    exclude_methods: ["debug_*"]
    verify_reads: 5%
  own:
    dialect: bulk
    upstream: http://127.0.0.1:8000
    prefix: /own
    endpoints:
      - call: GET /users/{id}
        bulk: POST /users/batchGet
        item: {id: "{id:int}"}
        into: /ids
        results: /users
        key: /id
        ok: {/found: true}
        reply: "{result/doc}"
        query: [market]
        max_items: 50
      - {call: "GET /teams/{id}", bulk: GET /teams, item: "{id}", into: "?ids,", results: /teams}
      - call: POST /users
        bulk: POST /users/batchCreate
        item: "{body}"
        into: /users
        results: /users
        status: 201
        atomic: true
      - call: POST /models/{model}:predict
        join: [/instances, /inputs]
        results: /predictions
        shared: [/classes]
        shape: any-number
        read: true
