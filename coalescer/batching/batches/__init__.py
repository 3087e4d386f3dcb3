"""A batch from when it leaves its window until each of its callers is settled."""
