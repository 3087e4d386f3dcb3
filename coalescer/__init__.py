"""Coalescer: a reverse proxy that turns many single API calls into one batch call.

docs/windows.md defines the words, and docs/architecture.md follows one request through the layers.

Every module is private. The public interface is the command line, the config file, the
HTTP headers and the metrics.
"""

__version__ = "0.3.0"
