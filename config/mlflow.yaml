# A model behind `mlflow models serve`. The app sends its rows to
# http://127.0.0.1:8080/invocations, and the server gets many callers' rows in one call.
targets:
  model:
    dialect: bulk
    upstream: http://127.0.0.1:5000
    endpoints:
      - call: POST /invocations
        # The first of these that the body has is joined. Other bodies, and CSV, go direct.
        join: [/instances, /inputs, /dataframe_records]
        results: /predictions
        key: position           # the server promises one prediction for each row, in order
        read: true              # a prediction changes nothing, so it is safe to ask for twice
        max_items: 256          # rows in one call
