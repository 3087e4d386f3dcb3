"""One request on a caller's connection: its head, reading its body, and writing its answer."""

import asyncio
import email.utils
import functools
import http
import time
from collections.abc import AsyncIterator, Hashable
from typing import Protocol

import msgspec

from coalescer.config.settings import Limits
from coalescer.errors import Problem
from coalescer.messages import BODILESS_STATUSES, Layout, Response, to_bytes
from coalescer.transport.memory import ReplyMemory
from coalescer.transport.splice import End, Splice

_PHRASES = {status.value: status.phrase for status in http.HTTPStatus}
_AS_LINE = ": ".join
_MOST_JOINED_BYTES = 32 * 1024  # a larger body is not copied just to follow its head


class Closable(Protocol):
    def close(self) -> None: ...


class Port(Protocol):
    """The listener that a connection came in by."""

    is_closing: bool
    is_loopback: bool
    memory: ReplyMemory


class CallerConnection(Protocol):
    """What an exchange and its responder may use of their connection."""

    number: int
    scheme: str
    limits: Limits
    transport: asyncio.Transport
    belongings: dict[Hashable, Closable]  # closed with it
    is_reading_paused: bool

    @property
    def port(self) -> Port: ...

    def regulate(self) -> None: ...

    def write(self, data: bytes) -> None: ...

    async def drain(self) -> None: ...

    def go_on(self) -> None: ...

    def reset(self) -> None: ...

    def close(self) -> None: ...

    def splice(self, far: End) -> Splice: ...


class Responder(Protocol):
    """Whoever is working on an exchange."""

    def leave(self) -> None:
        """The connection is gone."""

    def abandon(self) -> None:
        """The proxy can wait no longer: say now what is known."""


class Exchange(msgspec.Struct, eq=False):
    """Answer it with `answer`, or with `start` and `write`. Then call `end`."""

    connection: CallerConnection
    method: str
    uri: str
    host: str
    layout: Layout
    values: list[str]
    is_modern: bool  # HTTP/1.1
    keep_alive: bool
    has_body: bool
    may_switch: bool = False  # it asks for another protocol, so what follows it is not parsed yet
    started: float = 0.0  # when its turn on the connection came
    fault: Problem | None = None  # what was wrong with its bytes
    is_complete: bool = False  # all of its body has come
    unread: int = 0  # bytes of its body that have come and are not yet taken
    responder: Responder | None = None
    status: int = 0  # set once the answer's head is written
    _pieces: list[bytes] | None = None
    _arrival: asyncio.Future[None] | None = None
    _was_asked_for: bool = False
    _is_chunked: bool = False

    def header(self, lower_name: str) -> str:
        return self.layout.value(lower_name, self.values)

    def receive(self, piece: bytes) -> None:
        if self._pieces is None:
            self._pieces = []
        self._pieces.append(piece)
        self.unread += len(piece)
        self._wake()

    def complete(self) -> None:
        self.is_complete = True
        if self._arrival:
            self._wake()

    def fail(self, problem: Problem) -> None:
        self.fault = problem
        self._wake()

    def take(self) -> bytes:
        """As much of the body as has come."""
        pieces, self._pieces, self.unread = self._pieces or (), None, 0
        if self.connection.is_reading_paused:
            self.connection.regulate()
        return b"".join(pieces)

    async def read(self, deadline: float | None = None) -> bytes:
        """The next piece of the body; empty at its end."""
        if not self._was_asked_for:
            self._was_asked_for = True
            expects = self.header("expect").lower() == "100-continue"
            if expects and self.is_modern and not self.status:
                self.connection.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        if not (self.unread or self.is_complete or self.fault):
            self._arrival = asyncio.get_running_loop().create_future()
            patience = self.connection.limits.client_timeout
            try:
                async with asyncio.timeout(deadline - time.monotonic() if deadline else patience):
                    await self._arrival
            except TimeoutError:
                detail = "Its body took longer than `client_timeout`."
                raise Problem("client_timeout", detail) from None
        if self.fault:
            raise self.fault
        return self.take()

    async def upload(self, already_read: bytes) -> AsyncIterator[bytes]:
        if already_read:
            yield already_read
        while piece := await self.read():
            yield piece

    def answer(self, response: Response, own_lines: str) -> None:
        """Write a whole answer that has no framing headers."""
        body, write = response.body, self.connection.write
        if response.status in BODILESS_STATUSES:
            write(self._head(response, own_lines))
            return
        head = self._head(response, f"Content-Length: {len(body)}\r\n{own_lines}")
        if self.method == "HEAD":
            write(head)
        elif len(body) <= _MOST_JOINED_BYTES:
            write(head + body)
        else:
            write(head)
            write(body)

    def start(self, head: Response, own_lines: str, first: bytes, *, last: bool) -> None:
        """Begin an answer that keeps the upstream's `Content-Length`, if it has one."""
        bodiless = head.status in BODILESS_STATUSES or self.method == "HEAD"
        if not bodiless and head.header("content-length") is None:
            self._is_chunked = self.is_modern
            self.keep_alive &= self._is_chunked
        framing = "Transfer-Encoding: chunked\r\n" if self._is_chunked else ""
        self.connection.write(self._head(head, framing + own_lines) + self._frame(first, last))

    def write(self, piece: bytes, *, last: bool) -> None:
        if framed := self._frame(piece, last):
            self.connection.write(framed)

    def agree_to_switch(self, head: Response, own_lines: str) -> None:
        self.status = head.status
        lines = [_status_line(head.status, head.phrase), *map(_AS_LINE, head.headers), own_lines]
        self.connection.write(to_bytes("\r\n".join(lines) + "\r\n"))

    def hang_up(self, status: int) -> None:
        """Give no answer. `status` is only for the record."""
        self.status, self.keep_alive = status, False
        self.connection.close()

    def end(self) -> None:
        self.responder = None
        self.connection.go_on()

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)

    def _head(self, response: Response, own_lines: str) -> bytes:
        self.status = status = response.status
        if not (self.keep_alive and self.is_complete) or self.connection.port.is_closing:
            self.keep_alive = False
            own_lines += "Connection: close\r\n"
        elif not self.is_modern:
            own_lines += "Connection: keep-alive\r\n"
        start = _status_line(status, response.phrase)
        head = "\r\n".join([start, *map(_AS_LINE, response.headers), own_lines])
        date = "" if "\ndate:" in head.lower() else _date_line(time.time() // 1)
        return f"{head}{date}\r\n".encode("utf-8", "surrogateescape")

    def _frame(self, piece: bytes, last: bool) -> bytes:
        if not self._is_chunked:
            return piece
        chunk = b"%x\r\n%b\r\n" % (len(piece), piece) if piece else b""
        return chunk + b"0\r\n\r\n" if last else chunk


@functools.lru_cache(maxsize=64)
def _status_line(status: int, phrase: str) -> str:
    return f"HTTP/1.1 {status} {phrase or _PHRASES.get(status, '')}"


@functools.lru_cache(maxsize=1)
def _date_line(second: float) -> str:
    return f"Date: {email.utils.formatdate(second, usegmt=True)}\r\n"
