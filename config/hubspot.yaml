# HubSpot's CRM objects, read by id. The app's base URL is http://127.0.0.1:8080.
# Tested against an emulator only.
targets:
  hubspot:
    dialect: bulk
    upstream: https://api.hubapi.com
    rate_limit: 100/10s         # your app's limit
    endpoints:
      - &read
        call: GET /crm/v3/objects/{type}/{id}
        bulk: POST /crm/v3/objects/{type}/batch/read
        item: {id: "{id}"}
        into: /inputs
        results: /results
        key: /id                # they come in any order; one that is missing is asked for directly
      - <<: *read
        call: GET /crm/v3/objects/{type}/{id}?properties={properties}
        body: {properties: "{properties:list}"}   # email,phone becomes ["email", "phone"]
