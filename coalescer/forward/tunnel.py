"""Bytes passed untouched between two sockets, each way at its reader's own pace."""

import asyncio
import contextlib
import socket
import struct
import time

from coalescer.transport import progress

_PIECE_BYTES = 64 * 1024  # all that a tunnel holds for each direction
# What a tunnel carries cannot be seen. An exchange is taken to be over when the server spoke last
# and this long has passed; less would mistake a TLS session ticket for a slow server's answer.
_SETTLED_SECONDS = 5.0
_PAUSE_SECONDS = 0.25  # far longer than any gap in what a closed socket still delivers


class Tunnel:
    """It owns both sockets. `counts` gets the bytes that go "up" and "down"."""

    def __init__(self, near: socket.socket, far: socket.socket, counts: dict[str, int]) -> None:
        self._near = near
        self._far = far
        self._counts = counts
        self._last_moved = time.monotonic()
        self._last_direction = "down"
        self._unsent: set[str] = set()  # the directions in which a piece is waiting
        self._caller_has_finished = False
        self._broke = False

    @property
    def is_idle(self) -> bool:
        is_answered = self._last_direction == "down" and not self._unsent
        return is_answered and time.monotonic() - self._last_moved > _SETTLED_SECONDS

    @property
    def is_sending(self) -> bool:
        """Whether bytes of the caller's are still on their way, even if it has gone."""
        if self._caller_has_finished:
            return False
        is_recent = time.monotonic() - self._last_moved < _PAUSE_SECONDS
        return "up" in self._unsent or (is_recent and self._last_direction == "up")

    async def run(
        self, first_up: bytes, first_down: bytes, idle_timeout: float, *, may_be_silent: bool
    ) -> None:
        """Until both sides have finished, one breaks, or nothing has moved for `idle_timeout`.

        With `may_be_silent`, that time counts only once a side has finished or stopped reading.
        """
        pumps = {
            asyncio.create_task(self._pump(self._near, self._far, "up", first_up)),
            asyncio.create_task(self._pump(self._far, self._near, "down", first_down)),
        }
        running, detector = pumps, progress.StallDetector(idle_timeout)
        try:
            while running and not self._broke:
                _, running = await asyncio.wait(
                    running, timeout=detector.interval, return_when=asyncio.FIRST_COMPLETED
                )
                is_spared = may_be_silent and running == pumps and not self._unsent
                if running and not is_spared and detector.has_stalled(self._progress()):
                    break
        except asyncio.CancelledError:
            self._broke |= not self.is_idle
            raise
        finally:
            for pump in running:
                pump.cancel()
            # A socket may be closed only once nothing waits on it.
            asyncio.gather(*pumps, return_exceptions=True).add_done_callback(self._close)

    def _progress(self) -> object:
        backlogs = map(progress.backlog_of_socket, (self._near, self._far))
        return self._last_moved, *backlogs

    async def _pump(
        self, source: socket.socket, sink: socket.socket, direction: str, piece: bytes
    ) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                piece = piece or await loop.sock_recv(source, _PIECE_BYTES)
            except OSError:
                self._broke = True
                return
            try:
                if not piece:
                    self._caller_has_finished |= source is self._near
                    sink.shutdown(socket.SHUT_WR)
                    return
                self._last_moved, self._last_direction = time.monotonic(), direction
                self._unsent.add(direction)
                await loop.sock_sendall(sink, piece)
            except OSError:
                return  # the other way goes on, as the sink may have answered before it closed
            self._unsent.remove(direction)
            self._counts[direction] += len(piece)
            self._last_moved, piece = time.monotonic(), b""

    def _close(self, _pumps: object) -> None:
        for end in (self._near, self._far):
            # A reset keeps half a stream from passing for whole, but would cut a whole one short.
            has_it_all = end is self._far and self._caller_has_finished
            if (self._broke or self._unsent) and not has_it_all:
                with contextlib.suppress(OSError):
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            end.close()
