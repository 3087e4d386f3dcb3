"""The scheduler at work on the event loop. Nothing here knows a dialect by name.

A `Caller` makes an `Attempt`. The `Queue` gets it a permit, by itself or in a batch. A `BatchCall`
sends a batch and settles its attempts. Every call of any kind goes out through `Egress`. The
`Dispatcher` ties these together for one target, and `failures` decides what follows a bad result.
"""
