replicas: 1
imagePullSecrets: []

coalescer:
  # The stand-in app runs from this image too.
  image:
    repository: coalescer
    tag: 0.3.0
  sidecar:
    forward: false # with true, the app calls the upstream's own URL and is batched all the same
  config:
    targets:
      graph:
        dialect: graph
        upstream: http://127.0.0.1:9000 # a real app has https://graph.microsoft.com here
