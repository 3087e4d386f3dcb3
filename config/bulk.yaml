# A server of your own that takes an array, such as a model server. Here, two calls to /predict
# with {"inputs": [A]} and {"inputs": [B]} become one with {"inputs": [A, B]}, to which the server
# answers {"outputs": [a, b]}. For GET /things/{id}, see `coalescer init lookup`.
targets:
  api:
    dialect: bulk
    upstream: http://127.0.0.1:8000   # where your server runs
    endpoints:
      - call: POST /predict           # the request that your app sends
        join: /inputs                 # the array in its JSON body
        results: /outputs             # the array in the answer
        key: position                 # only if the server answers each item, in order
        read: true                    # only if the call changes nothing, so it may be sent twice
