# What 15e2f9a stored for two calls with `Authorization: Bearer a`, to a target named api at
# http://graph.localhost. It is a sorted set, whose scores are Redis's time in milliseconds.
key: coalescer:8c397590f329e26d:calls:273621ef00b23f874da09a5531948759
stored_at: 1798167266559.548
entries:
  503a84d91b6d-0: 1798167266545.432
  503a84d91b6d-1: 1798167266550.677
