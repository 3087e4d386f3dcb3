# Deletes and tier changes in Azure Blob Storage. The app's account URL is http://127.0.0.1:8080.
targets:
  blobs:
    dialect: azure-blob
    upstream: https://example.blob.core.windows.net
    # Only for callers that use Shared Key, whose requests the proxy has to sign anew:
    # account: example
    # account_key: ${BLOB_KEY}
