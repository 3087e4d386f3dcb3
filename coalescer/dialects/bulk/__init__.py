"""Any API whose batch is a JSON array, as the config describes it.

`settings` reads the endpoints, with `routes` and `templates` for their two small languages.
`dialect` gives each request to its endpoint, which is one of `lookups` or of `joins`.
`ordering` checks results that no `key` matches, and `failures` says
what it means when a bulk call fails.
"""
