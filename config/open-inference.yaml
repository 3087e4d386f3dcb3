# KServe v2, or any server with the Open Inference Protocol.
# The app sends its rows to http://127.0.0.1:8080/v2/models/NAME/infer.
# Tested against a real KServe.
targets:
  models:
    dialect: open-inference
    upstream: http://127.0.0.1:8085
    # List a model only if the first dimension of each of its inputs and outputs is rows, and its
    # result for one row does not depend on the others. A * stands for any text.
    models: [forest, linear, "ranker-*"]
