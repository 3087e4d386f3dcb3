# A service of your own with a single call and a batch call.
# POST /classify with {"text": "a"} becomes POST /classify/batch with {"texts": ["a", "b"]},
# to which the service answers {"results": [...]}.
targets:
  classifier:
    dialect: bulk
    upstream: http://127.0.0.1:8000
    endpoints:
      - call: POST /classify
        bulk: POST /classify/batch
        item: "{body/text}"     # a body with any other member goes direct
        into: /texts
        results: /results
        key: position           # the service answers in the order of the texts
        read: true              # classifying changes nothing, so it is safe to ask twice
