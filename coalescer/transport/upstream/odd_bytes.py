"""Sending a head that is not UTF-8, such as a Latin-1 metadata value, byte for byte.

aiohttp writes heads as UTF-8 and has no setting for that. So it is given one character per byte,
and its first write is turned back here. This leans on `transport`, an attribute of its protocol
that is public but not documented; the proxy's check at start-up sends such a head.
"""

import asyncio
from collections.abc import Iterable
from typing import Any

from coalescer.messages import to_bytes


def needs_care(texts: Iterable[str]) -> bool:
    try:
        "".join(texts).encode()
    except UnicodeError:
        return True
    return False


def disguise(text: str) -> str:
    return to_bytes(text).decode("latin-1")


def restore_next_head(protocol: Any, transport: asyncio.Transport) -> None:
    protocol.transport = _Restorer(protocol, transport)


class _Restorer:
    def __init__(self, protocol: Any, transport: asyncio.Transport) -> None:
        self._protocol = protocol
        self._transport = transport

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        self._protocol.transport = self._transport
        head, blank_line, body = bytes(data).partition(b"\r\n\r\n")
        self._transport.write(head.decode().encode("latin-1") + blank_line + body)

    def writelines(self, pieces: Iterable[bytes]) -> None:
        self.write(b"".join(pieces))
