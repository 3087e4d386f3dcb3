"""Two connections that have left HTTP, as for a WebSocket. Each one's bytes go to the other.

It joins transports, which may carry TLS. A tunnel joins bare sockets.
"""

import asyncio
import contextlib
import socket
import struct
import time
from collections.abc import Callable

from coalescer.transport import progress

# Such a connection has no last answer to wait for, so a pause must do. If the caller spoke last, it
# may be waiting for a reply.
_SETTLED_SECONDS, _UNANSWERED_SECONDS = 1.0, 5.0


def reset(transport: asyncio.Transport) -> None:
    """Cut a connection so that its peer cannot take a part for the whole."""
    with contextlib.suppress(OSError, AttributeError):  # the socket may be gone already
        raw = transport.get_extra_info("socket")
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    transport.abort()


class End(asyncio.Protocol):
    """It takes a transport over, and reads nothing until it is spliced."""

    def __init__(self, transport: asyncio.Transport, early: bytes) -> None:
        self.transport = transport
        self.last_spoke = time.monotonic()
        self.is_lost = transport.is_closing()
        self._early = early
        self._has_finished = self._broke = False
        self._peer: End | None = None
        self._on_ending: Callable[[], None] = lambda: None
        transport.set_protocol(self)
        self._set_reading(False)
        # While we are paused, the TLS layer would read on, and at a bare close drop what it held.
        if not self.is_lost and (set_limits := getattr(transport, "set_read_buffer_limits", None)):
            set_limits(1, 0)

    def join(self, peer: "End", on_ending: Callable[[], None]) -> None:
        self._peer, self._on_ending = peer, on_ending
        early, self._early = self._early, b""
        self._set_reading(True)
        if early:
            self.data_received(early)
        if self._has_finished or self.is_lost:
            self._pass_end_on()

    def data_received(self, data: bytes) -> None:
        self.last_spoke = time.monotonic()
        if self._peer is None:
            self._early += data
        elif not self._peer.transport.is_closing():
            self._peer.transport.write(data)

    def eof_received(self) -> bool:
        self._has_finished = True
        self._pass_end_on()
        return self.transport.can_write_eof()  # the other way stays open

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_lost, self._broke = True, exc is not None
        self._pass_end_on()

    def pause_writing(self) -> None:
        if self._peer:
            self._peer._set_reading(False)  # noqa: SLF001

    def resume_writing(self) -> None:
        if self._peer:
            self._peer._set_reading(True)  # noqa: SLF001

    def _set_reading(self, is_on: bool) -> None:
        if not (self._has_finished or self.transport.is_closing()):
            (self.transport.resume_reading if is_on else self.transport.pause_reading)()

    def _pass_end_on(self) -> None:
        if (peer := self._peer) is None:
            return
        other = peer.transport
        if other.is_closing():
            pass
        elif self._broke and not any(progress.backlog_of(other)):
            reset(other)
        elif self.is_lost or peer._has_finished or not other.can_write_eof():  # noqa: SLF001
            other.close()
        else:
            other.write_eof()
        self._on_ending()


class Splice:
    """It may be silent for any time, unless an end has finished or `close_if_silent` is called."""

    def __init__(self, near: End, far: End, patience: float) -> None:
        self.on_close: list[Callable[[], object]] = []
        self._near = near
        self._far = far
        self._patience = patience
        self._is_ending = False
        self._timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        self._far.join(self._near, self._ending)
        self._near.join(self._far, self._ending)

    @property
    def is_idle(self) -> bool:
        asked, answered = self._near.last_spoke, self._far.last_spoke
        pause = _UNANSWERED_SECONDS if asked > answered else _SETTLED_SECONDS
        is_sending = any(each.get_write_buffer_size() for each in self._transports())
        return not is_sending and time.monotonic() - max(asked, answered) > pause

    def close(self) -> None:
        for transport in self._transports():
            transport.close()
        self._ending()

    def close_if_silent(self, seconds: float) -> None:
        detector, loop = progress.StallDetector(seconds), asyncio.get_running_loop()

        def look() -> None:
            backlogs = [*map(progress.backlog_of, self._transports())]
            if not detector.has_stalled((self._near.last_spoke, self._far.last_spoke, backlogs)):
                self._timer = loop.call_later(detector.interval, look)
                return
            for transport in self._transports():
                transport.abort()

        if self._timer:
            self._timer.cancel()
        self._timer = loop.call_later(detector.interval, look)

    def _transports(self) -> list[asyncio.Transport]:
        return [end.transport for end in (self._near, self._far) if not end.is_lost]

    def _ending(self) -> None:
        if not self._transports():
            if self._timer:
                self._timer.cancel()
            while self.on_close:
                self.on_close.pop()()
        elif not self._is_ending:
            self._is_ending = True
            self.close_if_silent(self._patience)
