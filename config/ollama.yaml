# Ollama's embeddings. The app's Ollama host is http://127.0.0.1:8080, and chat passes through.
# In a batched answer, `prompt_eval_count` and the durations are those of the whole call.
# Tested against a real Ollama.
targets:
  ollama:
    dialect: bulk
    upstream: http://127.0.0.1:11434
    endpoints:
      - call: POST /api/embed
        join: /input
        single: list            # a lone text is answered with a list of one vector
        results: /embeddings
        key: position
        read: true
