# Microsoft Dataverse. Its SDK refuses plain HTTP, so let the app keep the service's own URL:
#   coalescer run --config coalescer.yaml -- python app.py
targets:
  crm:
    dialect: dataverse
    upstream: https://example.crm.dynamics.com   # your environment's URL, with no /api/data
