# Several services behind one proxy, routed in the three ways.
listen: 127.0.0.1:8080

# The Dataverse and ARM SDKs refuse plain HTTP. Paths are relative to this file.
# tls: {cert: tls/tls.crt, key: tls/tls.key}

targets:
  graph:
    dialect: graph
    upstream: https://graph.microsoft.com
    prefix: /graph                # http://127.0.0.1:8080/graph/v1.0/me

  arm:
    dialect: arm
    upstream: https://management.azure.com
    prefix: /arm

  crm:
    dialect: dataverse
    upstream: https://example.crm.dynamics.com
    host: crm.localhost           # http://crm.localhost:8080/api/data/v9.2/accounts

  shop:
    dialect: odata
    upstream: https://shop.example.com
    prefix: /shop
    service_root: /odata/v4/catalog

  blobs:
    dialect: azure-blob
    upstream: https://example.blob.core.windows.net
    listen: 127.0.0.1:8081        # Shared Key signs the path, so no prefix
    account: example
    account_key: ${BLOB_KEY:-}    # only for callers that use Shared Key

  db:
    dialect: arangodb
    upstream: http://arangodb.internal:8529
    prefix: /db
