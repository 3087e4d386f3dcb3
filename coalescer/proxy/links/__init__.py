"""Translating between the upstream's URL and the proxy's, in links, cookies and requests."""
