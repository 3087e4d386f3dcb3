# Chroma's queries. The app's Chroma client connects to 127.0.0.1:8080.
# Queries of one collection share a call if their filters, `n_results` and `include` are equal.
# Tested against a real Chroma.
targets:
  chroma:
    dialect: bulk
    upstream: http://127.0.0.1:8000
    endpoints:
      - call: POST /api/v2/tenants/{tenant}/databases/{database}/collections/{collection}/query
        join: /query_embeddings
        # Each has one entry for each query, or is null if `include` leaves it out.
        results: [/ids, /distances, /documents, /metadatas, /embeddings, /uris]
        shared: /include        # the same for every caller, although it is a list
        key: position
        read: true
        shape: any-number       # Chroma reads every number as a float
