# NVIDIA Triton over HTTP, with tensors in JSON. The app's URL for it is 127.0.0.1:8080.
# Binary tensors go direct, so give tritonclient `binary_data=False` for each input and output.
# Tested against a real Triton.
targets:
  models:
    dialect: open-inference
    upstream: http://127.0.0.1:8000
    models: [forest, "ranker-*"]      # those whose `max_batch_size` is above 0
    max_items: 32                     # rows in one call: the smallest of those `max_batch_size`
