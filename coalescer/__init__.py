"""Coalescer: a reverse proxy that turns many single API calls into one batch call.

docs/architecture.md defines the words, shows the layers, and follows one request through them.

Every module is private. The public interface is the command line, the config file, the
HTTP headers and the metrics.
"""

__version__ = "0.2.0"
