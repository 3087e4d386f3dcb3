"""What follows a failure: whether to send again, and when to stop batching."""
