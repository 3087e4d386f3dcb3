"""The event loop's timers for a queue: one for the scheduler, and one for all the deadlines."""

import asyncio
import math
import time
from collections.abc import Callable

from coalescer.batching.caller import Attempt
from coalescer.scheduler.overload.load_shedder import Refused
from coalescer.scheduler.permit import Batch
from coalescer.scheduler.scheduler import Scheduler
from coalescer.telemetry.logs import log_internal_error

# A new connection takes a few turns of the event loop to get from its socket to its first request.
# Waiting them out costs microseconds, and lets requests that are already here leave together.
_LOOP_TURNS_BEFORE_TAKE = 3
# Each look at the deadlines goes through every waiting attempt, so looks are kept this far apart.
_DEADLINE_RESOLUTION = 0.02


class SchedulerTimer:
    """Calls the scheduler's `take` at the times that it asks for."""

    def __init__(
        self,
        scheduler: Scheduler,
        send: Callable[[Batch], None],
        refuse: Callable[[Refused], None] = lambda _: None,
    ) -> None:
        self.is_imminent = False  # a `take` is about to come, so `update` has nothing to do
        self._loop = asyncio.get_running_loop()
        self._scheduler = scheduler
        self._send = send
        self._refuse = refuse
        self._handle: asyncio.TimerHandle | None = None
        self._due = math.inf

    def update(self) -> None:
        """Call after any change to the scheduler."""
        if self.is_imminent:
            return
        due = self._scheduler.next_take()
        if due == -math.inf:
            self.is_imminent = True
            self._loop.call_soon(self._take_after, _LOOP_TURNS_BEFORE_TAKE)
        elif due < self._due:
            self.stop()
            self._due = due
            self._handle = self._loop.call_later(due - time.monotonic(), self._fire)

    def stop(self) -> None:
        if self._handle:
            self._handle.cancel()

    def _take_after(self, turns: int) -> None:
        if turns:
            self._loop.call_soon(self._take_after, turns - 1)
        else:
            self.is_imminent = False
            self._take(time.monotonic())

    def _fire(self) -> None:
        # Timers round to milliseconds; one that is early must not be set again and spin.
        now = max(time.monotonic(), self._due)
        self._handle, self._due = None, math.inf
        self._take(now)

    def _take(self, now: float) -> None:
        for batch in self._scheduler.take(now):
            try:
                self._send(batch)
            except Exception as error:  # the other batches must still go
                log_internal_error(error)
        for refused in self._scheduler.take_refused():
            self._refuse(refused)
        self.update()


class DeadlineTimer:
    """A timer for each attempt would cost more than encoding its part."""

    def __init__(self, expire: Callable[[Attempt], None]) -> None:
        self.attempts: set[Attempt] = set()
        self._expire = expire
        self._handle: asyncio.TimerHandle | None = None
        self._due = math.inf

    def add(self, attempt: Attempt) -> None:
        self.attempts.add(attempt)
        if attempt.deadline + _DEADLINE_RESOLUTION < self._due:
            self._set(attempt.deadline)

    def _set(self, due: float) -> None:
        if self._handle:
            self._handle.cancel()
        self._due = due
        self._handle = asyncio.get_running_loop().call_later(due - time.monotonic(), self._fire)

    def _fire(self) -> None:
        now, self._due = max(time.monotonic(), self._due), math.inf
        for attempt in [attempt for attempt in self.attempts if attempt.deadline <= now]:
            self._expire(attempt)
        if self.attempts:
            earliest = min(attempt.deadline for attempt in self.attempts)
            self._set(max(now + _DEADLINE_RESOLUTION, earliest))
