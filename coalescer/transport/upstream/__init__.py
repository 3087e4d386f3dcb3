"""Calls to an upstream, through aiohttp."""
