"""An upstream's answer, read piece by piece or whole."""

import asyncio
import contextlib
import io
import math
import time
from collections.abc import Callable

import aiohttp

from coalescer.errors import MalformedError, Outcome, Problem
from coalescer.messages import Response, end_to_end, upgrade_headers, without
from coalescer.schema.values import show_bytes
from coalescer.transport.memory import Reservation
from coalescer.transport.splice import End
from coalescer.wire import codings

_READ_FAILURES = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError)
# What a body is always given for its next piece, so that a head that is just in time is of use.
_GRACE_SHARE, _MOST_GRACE_SECONDS = 0.1, 1.0


class Stream:
    """An answer whose head has come. Its body is as the upstream sent it."""

    __slots__ = (
        "_content",
        "_left",
        "_on_close",
        "_response",
        "_started",
        "_timeout",
        "_unread",
        "can_be_passed_on",
        "head",
        "switched",
    )

    def __init__(
        self,
        response: aiohttp.ClientResponse,
        timeout: float,
        left: float,
        on_close: Callable[[], None],
    ) -> None:
        """`left` is what the wait for the head has left of `timeout`."""
        self.switched: End | None = None  # its connection, after a 101
        self._left, self._started = left, time.monotonic()
        self._response = response
        self._content = response.content
        self._timeout = timeout
        self._on_close = on_close
        self._unread = b""
        headers = end_to_end(response.headers.items())
        self.can_be_passed_on = response.status != 101
        if coding := response.headers.get("Transfer-Encoding"):
            self.can_be_passed_on &= coding.lower() == "chunked"
            headers = without(headers, ("content-length",))
        self.head = Response(response.status, headers, b"", response.reason or "")

    @property
    def has_all_come(self) -> bool:
        return self._content.is_eof()

    @property
    def finished(self) -> bool:
        return self._content.at_eof() and not (self._unread or self._content.exception())

    def read_buffered(self) -> bytes:
        """What has come so far, without waiting."""
        if self._content.exception():
            return b""
        unread, self._unread = self._unread, b""
        return unread + self._content.read_nowait()

    async def read(self, deadline: float | None = None) -> bytes:
        """The next piece of the body; empty at its end."""
        if (piece := self.read_buffered()) or self.finished:
            return piece
        try:
            async with asyncio.timeout(deadline - time.monotonic() if deadline else self._stall()):
                piece = await self._content.readany()
        except TimeoutError:
            raise Problem("timeout", "The answer stalled.", Outcome.UNKNOWN) from None
        except _READ_FAILURES:
            raise Problem("upstream_broke", "The answer was cut short.", Outcome.UNKNOWN) from None
        unread, self._unread = self._unread, b""
        return unread + piece or await self.read(deadline)

    async def peek(self, limit: int) -> bytes:
        """The body, or its start if it is longer than `limit`. It is left to be read."""
        start = b""
        while len(start) <= limit and (piece := await self.read()):
            start += piece
        self._unread = start + self._unread
        return start

    def _stall(self) -> float | None:
        """How long the body may pause. Flowing earns back the time that its head took."""
        if self._timeout == math.inf:
            return None
        grace = min(self._timeout * _GRACE_SHARE, _MOST_GRACE_SECONDS)
        return min(max(self._left + time.monotonic() - self._started, grace), self._timeout)

    async def read_whole(self, limit: int, deadline: float, reservation: Reservation) -> Response:
        """The answer with its content coding undone, if that is at most `limit` bytes."""
        head, body = self.head, io.BytesIO()
        coding = codings.find(head.header("content-encoding"))
        # The other half of the time is for finishing it regardless, or for asking again.
        patience = (time.monotonic() + deadline) / 2
        try:
            if coding is None:
                raise MalformedError("the content coding is unknown")
            decoder = coding.decoder()
            while data := await self.read(deadline):
                for piece in decoder.decode(data):
                    if body.tell() + len(piece) > limit:
                        detail = f"It passed `max_reply`, {show_bytes(limit)}."
                        raise Problem("reply_too_large", detail, Outcome.UNKNOWN)
                    if reservation.may_have_to_wait and not await reservation.make_room(patience):
                        detail = "There was no room for it in `limits.max_reply_bytes`."
                        raise Problem("reply_too_large", detail, Outcome.UNKNOWN)
                    reservation.add(body.write(piece))
            if body.tell() and not decoder.finished:
                raise MalformedError("the compressed body ends early")
        except MalformedError as error:
            raise Problem("bad_reply", f"In the reply, {error}.", Outcome.UNKNOWN) from None
        headers = without(head.headers, ("content-encoding", "content-length"))
        return Response(head.status, headers, body.getvalue(), head.phrase)

    def switch(self, end: End) -> None:
        self.switched, self.can_be_passed_on = end, True
        protocols = ", ".join(self._response.headers.getall("Upgrade", ()))
        self.head.headers += upgrade_headers(protocols)

    def rescue(self) -> None:
        """Take what has come, before aiohttp hears that the connection is gone.

        Its parser may hold bytes back for a slow reader, and it would call the body short.
        """
        # A RuntimeError means that a reader is waiting, so nothing is held back.
        with contextlib.suppress(RuntimeError, *_READ_FAILURES):
            while piece := self._content.read_nowait():
                self._unread += piece

    def cut_short(self) -> None:
        """The connection broke. aiohttp would take that for the end of a body with no length."""
        headers = self._response.headers
        is_framed = "Content-Length" in headers or "Transfer-Encoding" in headers
        if not (is_framed and self.has_all_come):
            self._content.set_exception(aiohttp.ClientPayloadError())

    def close(self) -> None:
        if self.switched:  # nobody has taken it
            self.switched.transport.abort()
        self._on_close()
        self._response.close()
