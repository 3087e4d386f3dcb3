# Text Embeddings Inference, by its own /embed call.
# The app sends its texts to http://127.0.0.1:8080/embed. For /v1/embeddings, see embeddings.yaml.
# Tested against an emulator only.
targets:
  vectors:
    dialect: bulk
    upstream: http://127.0.0.1:3000
    endpoints:
      # Do not list /predict in this way: it reads a list of two texts as one pair.
      - call: POST /embed
        join: /inputs
        single: list            # a lone text is answered with a list of one vector
        results: ""
        key: position
        read: true
        max_items: 32           # the server's --max-client-batch-size
