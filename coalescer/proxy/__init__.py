"""One request's way: it is routed, planned, sent and answered."""
