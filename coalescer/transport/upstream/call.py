"""One request on its way out through a `ClientSession`: exactly as given, and exactly once."""

import asyncio
import contextlib
import functools
import re
import time
from collections.abc import AsyncIterator

import aiohttp
from aiohttp.abc import AbstractStreamWriter

from coalescer.errors import Outcome, Problem, StaleConnection
from coalescer.messages import Headers
from coalescer.transport.upstream import odd_bytes
from coalescer.transport.upstream.pool import Pool, Tap, connect_failure
from coalescer.transport.upstream.stream import Stream

_CONTINUE = re.compile(rb"HTTP/1\.[01] 100")
# uvicorn closes the connection after an unhandled error, and does not say that it will.
_CRASHED = (b"HTTP/1.1 500", b"HTTP/1.0 500")
_CONTINUE_SECONDS = 1.0  # as curl and Go wait


class ClientCall:
    """It is the session's middleware for one request, and the user of that one's connection."""

    __slots__ = (
        "_broke",
        "_go_ahead",
        "_has_heard",
        "_headers",
        "_is_disguised",
        "_patience",
        "_pool",
        "_tap",
        "_upload_failure",
        "stream",
        "timeout",
    )

    def __init__(
        self, pool: Pool, headers: Headers, deadline: float, patience: float, *, is_disguised: bool
    ) -> None:
        self.timeout = asyncio.timeout_at(pool.loop.time() + deadline - time.monotonic())
        self.stream: Stream | None = None
        self._pool = pool
        self._headers = headers
        self._patience = patience
        self._is_disguised = is_disguised
        self._tap: Tap | None = None  # once this is set, the upstream may have the request
        self._broke = self._has_heard = False
        self._go_ahead: asyncio.Event | None = None
        self._upload_failure: Problem | None = None

    async def __call__(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        request.headers.clear()
        request.headers.extend(self._headers)
        self._pool.users[request] = self
        try:
            response = await send(request)
        except (aiohttp.ClientError, OSError) as error:
            # The session answers its own kinds of error by sending a PUT or DELETE again.
            raise self.failure(error) from None
        self.stream = Stream(response, self._patience, self.let_go)
        if self._broke:
            self.stream.cut_short()
        return response

    def failure(self, error: Exception) -> Problem:
        if self._tap is None:
            return connect_failure(error)
        if cause := self._upload_failure:
            return Problem(cause.name, cause.detail, Outcome.UNKNOWN)
        if self.timeout.expired():
            return Problem("timeout", "`timeout` passed with no answer.", Outcome.UNKNOWN)
        detail = "The connection broke, or the answer was not HTTP."
        is_stale = self._tap.calls > 1 and not self._has_heard
        return (StaleConnection if is_stale else Problem)("upstream_broke", detail, Outcome.UNKNOWN)

    def let_go(self) -> None:
        """Drop the connection, unless it is back in the pool with nothing left to send."""
        tap = self._tap
        if tap and tap.user is self:
            tap.user = None
            transport = tap.transport
            if not (self.stream and self.stream.has_all_come) or transport.get_write_buffer_size():
                transport.abort()  # a plain close would wait to flush a stalled upload
        self.stream = None

    def connected(self, tap: Tap) -> None:
        self._tap = tap
        if not self._pool.keeps_connections:
            tap.protocol.force_close()
        if self._is_disguised:
            odd_bytes.restore_next_head(tap.protocol, tap.transport)

    def wants(self, data: bytes) -> bool:
        if not self._has_heard:
            self._has_heard = True
            if data.startswith(_CRASHED) and self._tap and self._pool.is_shared:
                self._tap.protocol.force_close()
        if self._go_ahead and _CONTINUE.match(data):
            self._go_ahead.set()
        return self.stream is None or not self.stream.has_all_come

    def connection_ends(self, *, broken: bool) -> None:
        self._broke = broken
        if self.stream and not self.stream.has_all_come:
            self.stream.rescue()
            if broken:
                self.stream.cut_short()

    async def write_upload(
        self, writer: AbstractStreamWriter, pieces: AsyncIterator[bytes], expects: bool
    ) -> None:
        writer.send_headers()
        if expects:
            self._go_ahead = asyncio.Event()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._go_ahead.wait(), _CONTINUE_SECONDS)
        try:
            async for piece in pieces:
                with contextlib.suppress(RuntimeError):  # the answer has begun, or time is up
                    self.timeout.reschedule(self._pool.loop.time() + self._patience)
                await writer.write(piece)
        except Problem as problem:
            self._upload_failure = problem
            raise


class Upload(aiohttp.Payload):
    """A caller's body, passed on as it comes. Its progress puts the call's deadline off."""

    def __init__(self, call: ClientCall, pieces: AsyncIterator[bytes], *, expects: bool) -> None:
        super().__init__(None)
        self._send = functools.partial(call.write_upload, pieces=pieces, expects=expects)

    async def write(self, writer: AbstractStreamWriter) -> None:
        await self._send(writer)

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("an upload is not held in memory")
