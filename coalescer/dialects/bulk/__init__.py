"""Any API whose batch is a JSON array, as the config describes it.

`endpoint` has an endpoint's keys, with `routes` and `templates` for their two small languages, and
`settings` checks that they fit together.
`dialect` gives each request to its endpoint, which is one of `lookups` or of `joins`.
`ordering` checks results that no `key` matches, and `failures` says
what it means when a bulk call fails.
"""
