"""What each kind of client needs, beyond the usual variables, to use and trust the proxy."""
