# An OData service, v2 or v4. The app's base URL is http://127.0.0.1:8080/odata/shop.
targets:
  shop:
    dialect: odata
    upstream: https://shop.example.com
    service_root: /odata/shop   # the path that holds $metadata and $batch
