"""An upstream's answer, read piece by piece or whole."""

import asyncio
import contextlib
import io
import time
from collections.abc import Callable

import aiohttp

from coalescer.errors import MalformedError, Outcome, Problem
from coalescer.messages import Response, end_to_end, without
from coalescer.schema.values import show_bytes
from coalescer.transport.memory import Reservation
from coalescer.wire import codings

_READ_FAILURES = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError)


class Stream:
    """An answer whose head has come. Its body is as the upstream sent it."""

    __slots__ = (
        "_content",
        "_on_close",
        "_rescued",
        "_response",
        "_timeout",
        "can_be_passed_on",
        "head",
    )

    def __init__(
        self, response: aiohttp.ClientResponse, timeout: float, on_close: Callable[[], None]
    ) -> None:
        self._response = response
        self._content = response.content
        self._timeout = timeout
        self._on_close = on_close
        self._rescued = b""
        headers = end_to_end(response.headers.items())
        self.can_be_passed_on = True
        if coding := response.headers.get("Transfer-Encoding"):
            self.can_be_passed_on = coding.lower() == "chunked"
            headers = without(headers, ("content-length",))
        self.head = Response(response.status, headers, b"", response.reason or "")

    @property
    def has_all_come(self) -> bool:
        return self._content.is_eof()

    @property
    def finished(self) -> bool:
        return self._content.at_eof() and not (self._rescued or self._content.exception())

    def read_buffered(self) -> bytes:
        """What has come so far, without waiting."""
        if self._content.exception():
            return b""
        rescued, self._rescued = self._rescued, b""
        return rescued + self._content.read_nowait()

    async def read(self, deadline: float | None = None) -> bytes:
        """The next piece of the body; empty at its end."""
        if (piece := self.read_buffered()) or self.finished:
            return piece
        try:
            async with asyncio.timeout(deadline - time.monotonic() if deadline else self._timeout):
                piece = await self._content.readany()
        except TimeoutError:
            raise Problem("timeout", "The answer stalled.", Outcome.UNKNOWN) from None
        except _READ_FAILURES:
            raise Problem("upstream_broke", "The answer was cut short.", Outcome.UNKNOWN) from None
        rescued, self._rescued = self._rescued, b""
        return rescued + piece or await self.read(deadline)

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

    def rescue(self) -> None:
        """Take what has come, before aiohttp hears that the connection is gone.

        Its parser may hold bytes back for a slow reader, and it would call the body short.
        """
        # A RuntimeError means that a reader is waiting, so nothing is held back.
        with contextlib.suppress(RuntimeError, *_READ_FAILURES):
            while piece := self._content.read_nowait():
                self._rescued += piece

    def cut_short(self) -> None:
        """The connection broke. aiohttp would take that for the end of a body with no length."""
        headers = self._response.headers
        is_framed = "Content-Length" in headers or "Transfer-Encoding" in headers
        if not (is_framed and self.has_all_come):
            self._content.set_exception(aiohttp.ClientPayloadError())

    def close(self) -> None:
        self._on_close()
        self._response.close()
