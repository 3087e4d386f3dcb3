# A model server that speaks KServe's v1 protocol. The app sends its rows to
# http://127.0.0.1:8080/v1/models/NAME:predict, and the server gets many callers' rows in one call.
targets:
  models:
    dialect: bulk
    upstream: http://127.0.0.1:8085
    endpoints:
      - call: POST /v1/models/{model}:predict
        join: /instances
        results: /predictions
        key: position           # the server promises one prediction for each row, in order
        read: true              # a prediction changes nothing, so it is safe to ask for twice
        max_items: 256          # rows in one call
        # JavaScript writes 3.0 as 3. If the model reads every number as a float, let such rows
        # share a call with the others:
        # shape: any-number
