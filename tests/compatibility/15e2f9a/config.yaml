# Every key that 15e2f9a added. Never edit this folder: later releases must read it as it is.
listen: 127.0.0.1:0
admin: 127.0.0.1:0
rate_limit_store: redis://store.localhost:6379/2
tracing: {endpoint: "http://collector.localhost:4318"}
targets:
  models:
    dialect: open-inference
    upstream: http://127.0.0.1:8000
    prefix: /models
    models: [forest, "ranker-*"]
    max_items: 32
    rate_limit: 600/5m
    rate_limit_scope: user
    rate_limit_unit: items
  own:
    dialect: bulk
    upstream: http://127.0.0.1:8001
    prefix: /own
    endpoints:
      - call: POST /query
        join: /vectors
        single: bare
        results: [/ids, /distances]
        key: position
        read: true
      - call: GET /entities/{id}
        bulk: GET /entities
        item: "{id}"
        into: "?ids|"
        results: /entities
        key: name
        ok: {/missing: null}
        reply: {"{id}": "{result}"}
      - call: POST /posts?fields={fields}
        bulk: POST /batch
        body: {validation: normal, fields: "{fields:list}"}
        item: {title: "{body/title}"}
        into: /requests
        results: /responses
        key: position
        status: "{result/status}"
        reply: "{result/body}"
        read: false
