"""One bound on the reply bytes that the process holds.

Replies are charged while they are read, and answers until their callers have taken them. Past the
bound, reading waits, which holds the upstream back by TCP's own flow control.
"""

import asyncio
import contextlib
import time

# A reply this small never waits, so that large ones cannot hold up everybody else's.
_SMALL_BYTES = 256 * 1024
# If no large reply has moved for this long, callers have stopped reading, and waiting is no use.
_STUCK_SECONDS = 10.0
_POLL_SECONDS = 0.25  # small amounts are freed all the time, and wake nobody


class ReplyMemory:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used = 0
        self._readers: dict[Reservation, None] = {}  # of large replies, the oldest first
        self._changed: asyncio.Event | None = None
        self._last_growth = 0.0

    @property
    def is_full(self) -> bool:
        return self.used >= self.limit

    def charge(self, size: int) -> None:
        self.used += size

    def release(self, size: int) -> None:
        self.used -= size
        if self._changed and (size >= _SMALL_BYTES or not self.is_full):
            self._changed.set()
            self._changed = None

    def forget(self, reservation: "Reservation") -> None:
        self._readers.pop(reservation, None)
        self.release(reservation.size)

    async def make_room(self, reservation: "Reservation", until: float) -> bool:
        """Wait until the reservation may grow. False if that did not happen in time."""
        self._readers[reservation], since = None, time.monotonic()
        while not self._may_grow(reservation):
            reservation.was_held = True
            left = min(until, max(since, self._last_growth) + _STUCK_SECONDS) - time.monotonic()
            if left <= 0:
                return False
            self._changed = self._changed or asyncio.Event()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(left, _POLL_SECONDS)):
                    await self._changed.wait()
        self._last_growth = time.monotonic()
        return True

    def _may_grow(self, reservation: "Reservation") -> bool:
        if not self.is_full:
            return True
        # Half-read replies are freed only by being finished, so one of them must always go on.
        # A write's goes first, as it cannot be asked for again.
        first = next((each for each in self._readers if each.is_vital), next(iter(self._readers)))
        with_callers = self.used - sum(each.size for each in self._readers)
        return reservation is first and with_callers <= self.limit // 2


class Reservation:
    """The part of the memory that one reply takes. Close it when the reply is let go."""

    __slots__ = ("_gave_up", "_memory", "is_vital", "size", "was_held")

    def __init__(self, memory: ReplyMemory, *, is_vital: bool = False) -> None:
        self._memory = memory
        self._gave_up = False
        self.is_vital = is_vital  # it answers a write, so it must be read whatever the bound
        self.size = 0
        self.was_held = False

    def add(self, size: int) -> None:
        self.size += size
        self._memory.used += size

    @property
    def may_have_to_wait(self) -> bool:
        return self.size >= _SMALL_BYTES and not self._gave_up

    async def make_room(self, until: float) -> bool:
        """Whether to read on."""
        self._gave_up = not await self._memory.make_room(self, until)
        return self.is_vital or not self._gave_up

    def close(self) -> None:
        self._memory.forget(self)
        self.size = 0
