"""A caller's connection: one exchange at a time, flow control both ways, and the timeouts."""

import asyncio
import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Hashable
from typing import Protocol, cast

from coalescer.config.settings import Limits
from coalescer.errors import Problem
from coalescer.telemetry.logs import log_internal_error
from coalescer.transport import progress
from coalescer.transport.downstream.exchange import Closable, Exchange, Port
from coalescer.transport.downstream.parser import Parser
from coalescer.transport.splice import End, Splice, reset

_MOST_UNREAD_BYTES = 64 * 1024
_MOST_PIPELINED = 32
# The TLS layer takes any one write whole and reports no backlog, which hides a slow caller.
_SLICE = 64 * 1024
# How long to read on after the last answer, for a caller that sends all before it reads.
_LINGER_SECONDS = 10
BRIEF_SECONDS = 1
_FLUSH_SECONDS = 0.005

_numbers = itertools.count(1)


class Owner(Port, Protocol):
    """What a connection needs from its listener."""

    last_request: float
    handle: Callable[[Exchange], None]

    def closed(self, connection: "Connection") -> None: ...


class Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(
        self, port: Owner, limits: Limits, scheme: str, refusal: Problem | None = None
    ) -> None:
        self.port = port
        self.limits = limits
        self.scheme = scheme
        self.number = next(_numbers)
        self.exchange: Exchange | None = None  # until its answer has left
        self.belongings: dict[Hashable, Closable] = {}  # closed with it
        self.is_reading_paused = False
        self._refusal = refusal  # it is past a bound
        self._parser = Parser(self, limits)
        self._splice: Splice | None = None  # once it has left HTTP
        self._is_open = False
        self._has_ended = False  # the exchange has, but its answer is still leaving
        self._is_timing_head = False
        self._is_writing_paused = False
        self._backlog: deque[bytes] = deque()
        self._written = 0  # of the backlog's first item
        self._caught_up: asyncio.Future[None] | None = None
        self._deadline = self._timer_due = math.inf
        self._on_deadline: Callable[[], None] = self.close
        self._timer: asyncio.TimerHandle | None = None

    @property
    def is_idle(self) -> bool:
        if self._splice:
            return self._splice.is_idle
        if self.exchange or self._parser.exchanges or self._parser.is_in_head:
            return False
        return not (self._is_open and self.transport.get_write_buffer_size())

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport, self._is_open = cast(asyncio.Transport, transport), True
        # One that is over the limit gets just long enough to ask, so that it can read the answer.
        if self._refusal:
            self._expect(BRIEF_SECONDS, self.refuse_now)
        else:
            self._expect(self.limits.client_timeout, self.close)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._is_open, self._splice = False, None
        if self._timer:
            self._timer.cancel()
        self.port.closed(self)
        self.port.memory.release(sum(map(len, self._backlog)))
        self._backlog.clear()
        self._parser.close()
        exchange, self.exchange = self.exchange, None
        if exchange and exchange.responder:
            exchange.responder.leave()
        for belonging in self.belongings.values():
            belonging.close()

    def data_received(self, data: bytes) -> None:
        parser = self._parser
        if parser.has_stopped:
            if parser.held is not None:
                parser.held += data
                self.regulate()
            return
        try:
            if self._refusal:
                parser.fail(self._refusal)
            else:
                parser.feed(data)
            if self.exchange is None:
                self._serve_next()
            if parser.exchanges or (self.exchange and self.exchange.unread):
                self.regulate()
        except Exception as error:
            self._crash(error)

    def regulate(self) -> None:
        """Stop reading while requests or body bytes pile up, and go on when they are taken."""
        waiting = self._parser.exchanges
        unread = sum(each.unread for each in (self.exchange, *waiting) if each)
        unread += len(self._parser.held or b"")
        is_full = len(waiting) > _MOST_PIPELINED or unread > _MOST_UNREAD_BYTES
        if is_full != self.is_reading_paused and not self.transport.is_closing():
            self.is_reading_paused = is_full
            (self.transport.pause_reading if is_full else self.transport.resume_reading)()

    def write(self, data: bytes) -> None:
        if self.transport.is_closing():
            return
        if self._is_writing_paused or self._backlog or len(data) > _SLICE:
            self.port.memory.charge(len(data))
            self._backlog.append(data)
            self._write_backlog()
        else:
            self.transport.write(data)

    async def drain(self) -> None:
        """Wait while the caller is behind with its reading."""
        if self._is_writing_paused:
            self._caught_up = asyncio.get_running_loop().create_future()
            await self._caught_up

    def pause_writing(self) -> None:
        self._is_writing_paused = True
        if self.exchange:
            self._expect_progress(self.reset)

    def resume_writing(self) -> None:
        self._is_writing_paused = False
        # Later, as some transports call this in the midst of a write.
        asyncio.get_running_loop().call_soon(self._catch_up)

    def go_on(self) -> None:
        """The exchange is answered. Once the answer has left, serve the next or close."""
        exchange = self.exchange
        self._has_ended = self._is_writing_paused or bool(self._backlog)
        if exchange is None or self._has_ended:
            return
        self.exchange = None
        if self.is_reading_paused:  # perhaps for a body that nobody will read now
            self.regulate()
        if not exchange.keep_alive:
            self._finish(exchange)
        elif exchange.may_switch:
            self._expect(self.limits.keepalive_timeout, self.close)
            asyncio.get_running_loop().call_soon(self._serve_pipelined)
        elif self._parser.exchanges or self._parser.is_in_head:
            # Not at once: a pipeline of refused requests would recurse.
            asyncio.get_running_loop().call_soon(self._serve_pipelined)
        else:
            self._expect(self.limits.keepalive_timeout, self.close)

    def splice(self, far: End) -> Splice:
        """Leave HTTP, once the 101 has been written. It is counted until both ends have closed."""
        near = End(self.transport, self._parser.held or b"")
        self._parser.close()
        self.exchange, self._deadline = None, math.inf
        self._splice = splice = Splice(near, far, self.limits.client_timeout)
        splice.on_close.append(lambda: self.connection_lost(None))
        return splice

    def close(self) -> None:
        self._parser.close()
        if self._splice:
            self._splice.close()
        elif self._is_open:
            self.transport.close()
            # Closing waits for unsent bytes, which a caller that never reads would make for ever.
            if self._refusal:
                self._expect(_FLUSH_SECONDS, self.transport.abort)
            else:
                self._expect_progress(self.transport.abort)

    def refuse_now(self) -> None:
        """Send its 503 even if it has not asked yet. It will find that when it does."""
        if self._is_open and not self.transport.is_closing():
            self.data_received(b"")
            self.close()

    def abandon(self) -> None:
        """Have the responder say what it knows, and close."""
        if self.exchange and self.exchange.responder:
            self.exchange.responder.abandon()
        self.close()

    def reset(self) -> None:
        """Cut the connection so that the caller cannot take a partial answer for a whole one."""
        self._parser.close()
        reset(self.transport)

    def _serve_next(self) -> None:
        parser = self._parser
        if parser.exchanges:
            self.exchange = parser.exchanges.popleft()
            self.exchange.started = self.port.last_request = time.monotonic()
            self._is_timing_head = False
            if not self._is_writing_paused:
                self._deadline = math.inf
            self.port.handle(self.exchange)
        elif parser.is_in_head and not self._is_timing_head:
            self._is_timing_head = True
            self._expect(self.limits.client_timeout, self._refuse_slow_head)

    def _serve_pipelined(self) -> None:
        if self._is_open and self.exchange is None:
            try:
                if not self._parser.exchanges:
                    self._parser.resume()
                self._serve_next()
                self.regulate()
            except Exception as error:
                self._crash(error)

    def _refuse_slow_head(self) -> None:
        self._parser.fail(Problem("client_timeout", "Its head took longer than `client_timeout`."))
        self._serve_pipelined()

    def _crash(self, error: Exception) -> None:
        log_internal_error(error)
        self.reset()

    def _finish(self, last: Exchange) -> None:
        """Close, but read on for a while: unread bytes would cause a reset and lose the answer."""
        parser = self._parser
        more_may_come = parser.exchanges or parser.is_in_head or not last.is_complete
        if not more_may_come or self.transport.is_closing():
            self.close()
            return
        parser.close()
        self.regulate()
        if self.transport.can_write_eof():
            self.transport.write_eof()
        self._expect(BRIEF_SECONDS if last.fault else _LINGER_SECONDS, self.close)

    def _write_backlog(self) -> None:
        backlog = self._backlog
        while backlog and not (self._is_writing_paused or self.transport.is_closing()):
            data, start = backlog[0], self._written
            self._written += _SLICE
            if self._written >= len(data):
                self._written = 0
                self.port.memory.release(len(backlog.popleft()))
            self.transport.write(data[start : start + _SLICE])

    def _catch_up(self) -> None:
        self._write_backlog()
        if self._is_writing_paused or self._backlog or self.exchange is None:
            return
        self._deadline = math.inf
        if self._caught_up and not self._caught_up.done():
            self._caught_up.set_result(None)
        if self._has_ended:
            self.go_on()

    def _expect_progress(self, otherwise: Callable[[], None]) -> None:
        detector = progress.StallDetector(self.limits.client_timeout)

        def look() -> None:
            if detector.has_stalled(progress.backlog_of(self.transport)):
                otherwise()
            else:
                self._expect(detector.interval, look)

        self._expect(detector.interval, look)

    def _expect(self, seconds: float, otherwise: Callable[[], None]) -> None:
        """Set the one deadline. The timer is moved only for an earlier one, which is rare."""
        self._deadline, self._on_deadline = time.monotonic() + seconds, otherwise
        if self._deadline < self._timer_due:
            self._set_timer()

    def _set_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer_due = self._deadline
        delay = self._deadline - time.monotonic()
        self._timer = asyncio.get_running_loop().call_later(delay, self._ring)

    def _ring(self) -> None:
        is_due, self._timer_due = self._deadline <= self._timer_due, math.inf
        if is_due:
            self._deadline = math.inf
            self._on_deadline()
        elif self._deadline < math.inf:
            self._set_timer()
