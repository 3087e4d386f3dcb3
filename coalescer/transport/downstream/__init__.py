"""Callers' connections: accepting them, reading requests and writing answers.

This is an `asyncio.Protocol` on httptools, and not aiohttp's server, for three reasons.

- It costs less CPU. docs/performance.md compares the two.
- It keeps answers exact. aiohttp's server adds `Server` and `Content-Type`, cannot write header
  bytes that are not UTF-8, and quotes a malformed line, which may hold a token, in its errors.
- It owns the socket. That is needed to time a slow head, to reset a connection whose answer broke
  off, and to accept CONNECT and start TLS.
"""
