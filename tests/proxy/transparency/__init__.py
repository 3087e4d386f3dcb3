"""What works without the proxy works through it: one client, directly and by each port."""
