"""Each limit, on each path and through each event, as the upstream sees it."""
