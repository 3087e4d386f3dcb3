"""One request on its way out through a `ClientSession`: exactly as given, and exactly once."""

import asyncio
import contextlib
import functools
import math
import time
from collections.abc import AsyncIterator

import aiohttp
from aiohttp.abc import AbstractStreamWriter

from coalescer.errors import Outcome, Problem, StaleConnection
from coalescer.messages import Headers, Request
from coalescer.transport.splice import End
from coalescer.transport.upstream import odd_bytes
from coalescer.transport.upstream.framing import Framing
from coalescer.transport.upstream.last_words import LastWords
from coalescer.transport.upstream.pool import Pool, Tap, connect_failure
from coalescer.transport.upstream.stream import Stream

# uvicorn closes the connection after an unhandled error, and does not say that it will.
_CRASHED = 500
_ONE_WRITE_BYTES = 8 * 1024  # a socket takes a body of this size whole, before any answer can come
_CONTINUE_SECONDS = 1.0  # as curl and Go wait


class ClientCall:
    """It is the session's middleware for one request, and the user of that one's connection."""

    __slots__ = (
        "_broke",
        "_framing",
        "_go_ahead",
        "_has_heard",
        "_headers",
        "_is_disguised",
        "_is_sending",
        "_last_words",
        "_may_switch",
        "_patience",
        "_pool",
        "_switched",
        "_tap",
        "_upload_failure",
        "stream",
        "timeout",
    )

    def __init__(
        self,
        pool: Pool,
        request: Request,
        headers: Headers,
        deadline: float,
        patience: float,
        *,
        is_disguised: bool,
    ) -> None:
        when = pool.loop.time() + deadline - time.monotonic()
        self.timeout = asyncio.timeout_at(when if when < math.inf else None)
        self.stream: Stream | None = None
        self._pool = pool
        self._headers = headers
        self._patience = patience
        self._is_disguised = is_disguised
        self._is_sending = request.is_streamed or len(request.body) > _ONE_WRITE_BYTES
        self._framing = Framing(request.method)
        self._may_switch = bool(request.upgrade)
        self._switched: End | None = None
        self._last_words: LastWords | None = None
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
        left = (self.timeout.when() or math.inf) - self._pool.loop.time()
        self.stream = Stream(response, self._patience, left, self.let_go)
        if self._switched:
            self.stream.switch(self._switched)
            self._switched = None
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
        if self._switched:
            self._switched.transport.abort()
        if self._last_words:
            self._last_words.close()
        self.stream = None

    def connected(self, tap: Tap) -> None:
        self._tap = tap
        if self._is_sending:
            self._last_words = LastWords(tap.transport)
        if not self._pool.keeps_connections:
            tap.protocol.force_close()
        if self._is_disguised:
            odd_bytes.restore_next_head(tap.protocol, tap.transport)

    def receive(self, data: bytes) -> None:
        tap, framing = self._tap, self._framing
        assert tap is not None
        if self.stream and self.stream.has_all_come:
            tap.transport.abort()
            return
        # Anything else may be the late end of the answer before.
        self._has_heard = self._has_heard or data.startswith(b"HTTP/")
        pieces = framing.cut(data)
        status = framing.status
        if framing.is_tainted or status == 101 or (status == _CRASHED and self._pool.is_shared):
            tap.protocol.force_close()
        if self._go_ahead and status == 100:
            self._go_ahead.set()
        for piece in pieces:
            tap.protocol.data_received(piece)
            if tap.protocol.exception():
                self._end_answer(broken=True)
                return
        if status == 101 and self._may_switch:
            self._switched, tap.user = End(tap.transport, framing.surplus), None
            tap.protocol.connection_lost(None)  # so aiohttp lets go of it, and does not close it

    def connection_lost(self, error: Exception | None) -> None:
        assert self._tap is not None
        is_reset = error is not None
        if is_reset and self._last_words:
            if data := self._last_words.read():
                self.receive(data)
            # A server that closes on a body that it has refused cannot help but reset.
            is_reset = self._framing.status < 400
        self._end_answer(broken=is_reset or bool(self._tap.protocol.exception()))

    def _end_answer(self, *, broken: bool) -> None:
        self._broke = broken
        if self.stream and not self.stream.has_all_come:
            self.stream.rescue()
            if broken:
                self.stream.cut_short()

    async def write_upload(
        self, writer: AbstractStreamWriter, pieces: AsyncIterator[bytes], expects: bool
    ) -> None:
        writer.send_headers()
        assert self._last_words is not None
        self._last_words.acknowledge_at_once()
        if expects:
            self._go_ahead = asyncio.Event()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._go_ahead.wait(), _CONTINUE_SECONDS)
        try:
            async for piece in pieces:
                if self._patience < math.inf:
                    with contextlib.suppress(RuntimeError):  # the answer has begun, or time is up
                        self.timeout.reschedule(self._pool.loop.time() + self._patience)
                try:
                    await writer.write(piece)
                    self._last_words.acknowledge_at_once()
                except OSError:
                    # Raising would fail the call, though its answer may be about to be read.
                    await self._pool.loop.create_future()  # aiohttp cancels this either way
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
