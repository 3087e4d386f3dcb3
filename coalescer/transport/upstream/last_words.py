"""Reading an answer that came just before a write failed.

A server may refuse an upload early, and close. The next write then fails, and the event loop drops
the connection with the refusal still unread in the kernel.
"""

import asyncio
import contextlib
import functools
import os
import socket
import ssl
import weakref
from typing import Any

from coalescer.transport import descriptors

_MOST_BYTES = 1 << 20

_inputs: weakref.WeakKeyDictionary[ssl.SSLObject, ssl.MemoryBIO] = weakref.WeakKeyDictionary()


class _Recording(ssl.SSLContext):
    """It leaves all to `trust`, and notes where each connection takes its ciphertext from."""

    trust: ssl.SSLContext

    def wrap_bio(self, incoming: ssl.MemoryBIO, *args: Any, **kwargs: Any) -> ssl.SSLObject:
        tls = self.trust.wrap_bio(incoming, *args, **kwargs)
        _inputs[tls] = incoming
        return tls


@functools.lru_cache(maxsize=64)  # a pool tells its connections apart by their context
def recording(trust: ssl.SSLContext) -> ssl.SSLContext:
    context = _Recording(ssl.PROTOCOL_TLS_CLIENT)
    context.trust = trust
    return context


class LastWords:
    """Make it while the connection is open, and `read` it in `connection_lost`."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._tls: ssl.SSLObject | None = transport.get_extra_info("ssl_object")
        self._socket: socket.socket = transport.get_extra_info("socket")
        self._descriptor: int | None = self._socket.fileno()
        if self._tls and self._descriptor:  # TLS reports a loss only once the socket is closed
            self._descriptor = descriptors.duplicate_if_plentiful(self._descriptor)

    def acknowledge_at_once(self) -> None:
        """Call after a write, which makes the kernel put acknowledgements off again.

        A server holds a short answer back until its TLS session ticket is acknowledged (Nagle's
        algorithm). If it closes first, the answer is never sent.
        """
        if self._tls and (option := getattr(socket, "TCP_QUICKACK", None)):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_TCP, option, 1)

    def read(self) -> bytes:
        data = b""
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                data = os.read(self._descriptor, _MOST_BYTES)
        if self._tls is None:
            return data
        pieces = []
        with contextlib.suppress(ssl.SSLError):
            _inputs[self._tls].write(data)
            while piece := self._tls.read(_MOST_BYTES):
                pieces.append(piece)
        return b"".join(pieces)

    def close(self) -> None:
        if self._tls and self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None
