# Microsoft Graph. This is the smallest config: one target, which needs no route.
# The app calls http://127.0.0.1:8080/v1.0/... in place of https://graph.microsoft.com/v1.0/...
targets:
  graph:
    dialect: graph
    upstream: https://graph.microsoft.com
