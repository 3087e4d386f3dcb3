# Azure Resource Manager. Its SDKs refuse plain HTTP, so let the app keep the service's own URL:
#   coalescer run --config coalescer.yaml -- python app.py
targets:
  arm:
    dialect: arm
    upstream: https://management.azure.com
