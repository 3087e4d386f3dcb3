# MLServer. The app sends its rows to http://127.0.0.1:8080/v2/models/NAME/infer.
# Leave `max_batch_size` unset in the model's settings, as MLServer's own batcher would add a wait.
# Tested against a real MLServer.
targets:
  models:
    dialect: open-inference
    upstream: http://127.0.0.1:8085   # MLServer's `http_port`; its default is the proxy's own 8080
    models: [forest, linear]          # those that give one row of output for each row of input
