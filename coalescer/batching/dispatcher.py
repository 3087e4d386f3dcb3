"""One target's queue at work: it admits callers within the bounds, sends batches, and settles."""

import asyncio
import math
import time
from collections.abc import Callable

from coalescer.batching.caller import Caller
from coalescer.batching.clock import Clock
from coalescer.batching.deadlines import Deadlines
from coalescer.batching.fallback import Fallback
from coalescer.batching.flight import Flight
from coalescer.batching.groups import Groups
from coalescer.batching.hints import SplitHints, TargetWatch
from coalescer.batching.oversize import OversizeDetector
from coalescer.batching.policy import Policy
from coalescer.batching.scheduler import Scheduler
from coalescer.batching.suspects import Suspects
from coalescer.batching.window import Batch, Kind
from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.common.refusals import Trouble
from coalescer.dialects.parts import Direct, Lane, Part, Reason
from coalescer.errors import Outcome, Problem
from coalescer.messages import Response
from coalescer.telemetry.metrics import Gauges, TargetMetrics
from coalescer.transport.memory import ReplyMemory
from coalescer.transport.upstream.client import Upstream
from coalescer.wire.dates import retry_delay

_OPEN = Kind.OPEN  # looking up an enum's member costs as much as a call
# A call that left in the last moment would only time out, and leave a write in doubt.
_SPARE_SHARE, _MOST_SPARE_SECONDS = 0.05, 1.0
_TIMER_SLACK = 0.002  # the loop's timers may fire a millisecond early
_LONGEST_PAUSE = 600.0  # twice Dataverse's longest. After that, a call may find out afresh.


class Dispatcher:
    def __init__(
        self,
        target: Target,
        dialect: Dialect,
        upstream: Upstream,
        metrics: TargetMetrics,
        memory: ReplyMemory,
    ) -> None:
        self.target = target
        self.dialect = dialect
        self.upstream = upstream
        self.metrics = metrics
        self.memory = memory
        self.scheduler = Scheduler(Policy.of(target, dialect), dialect.credential_of)
        self.clock = Clock(self.scheduler, self._send)
        self.fallback = Fallback(target, dialect, metrics.notices)
        self.groups = Groups(self._queue_group, self.settle)
        self.draining = asyncio.Event()
        self.flights: set[asyncio.Task[None]] = set()
        self.oversize = OversizeDetector()
        self._suspects = Suspects()
        self._deadlines = Deadlines(self._expire)
        self._hints = SplitHints(dialect, metrics.notices)
        self._queued = 0
        self._queued_bytes = 0
        self._target_watch = TargetWatch(metrics.notices)

    def retune(self, target: Target) -> None:
        self.target = self.fallback.target = target
        self.scheduler.change_policy(Policy.of(target, self.dialect))
        self.clock.wake()

    def wind_down(self) -> None:
        self.scheduler.wind_down()
        self.clock.wake()

    def drain(self) -> None:
        self.draining.set()
        self.scheduler.drain()
        for caller in list(self._deadlines.callers):
            if caller.window and self._is_paused(caller):
                self.settle(caller, self._no_leave(caller))
        self.clock.wake()

    async def close(self) -> None:
        for flight in self.flights:
            flight.cancel()
        await asyncio.gather(*self.flights, return_exceptions=True)
        self.clock.stop()

    def gauges(self, buffered_bytes: int) -> Gauges:
        scheduler, now = self.scheduler, time.monotonic()
        return Gauges(
            queued_requests=self._queued,
            queued_bytes=self._queued_bytes,
            buffered_bytes=buffered_bytes,
            in_flight=scheduler.in_flight,
            lanes=len(scheduler.lanes),
            batching_suspended=self.fallback.suspensions(now),
            rate_limit_used_ratio=scheduler.accounts.budgets.busiest_share(now),
            slow_shapes=scheduler.shapes.slow_count,
        )

    def keeps_out(self, caller: Caller, now: float) -> Reason | None:
        """Why a part that could be batched should not be, just now."""
        if (self.fallback.records or self.fallback.disabled) and self.fallback.is_suspended(
            caller.part.lane, now
        ):
            return Reason.BATCH_UNAVAILABLE
        if self._suspects.records and self._suspects.includes(caller, now):
            return Reason.SUSPECT
        return None

    def admit(self, caller: Caller, now: float, kind: Kind = _OPEN, is_new: bool = True) -> None:
        """Queue a caller, or raise. One that is not new was accepted once, and no bound applies."""
        scheduler, part, target = self.scheduler, caller.part, self.target
        if kind is _OPEN and part.lane not in scheduler.lanes.by_key:
            self._check_new_lane(part, now)
        if is_new:
            self._check_room(caller.size)
        self._queued += 1
        self._queued_bytes += caller.size
        caller.is_waiting = caller.is_queued = True
        caller.arrived, caller.handling = now, None
        self._deadlines.add(caller)
        if part.step:
            self.groups.join(caller, part.step, target, self.dialect)
            return
        scheduler.add(caller, now, kind)
        if target.rate_limit or target.throttle.retries:
            self._refuse_if_late(caller, now)
        if not self.clock.is_awake:
            self.clock.wake()

    def is_paused(self, lane: Lane, now: float) -> bool:
        return self.scheduler.lanes.paused_until(lane, now) > now

    def lets_through(self, part: Part, now: float) -> bool:
        """Count a direct call that may go at once. Any other must be queued for its leave."""
        if self.target.rate_limit or part.quota is not None:
            return False
        if self.target.pace:
            self.scheduler.accounts.spend_for(self.dialect.credential_of(part.request), now)
        return True

    async def sit_out(self, caller: Caller, delay: float) -> bool:
        """Wait, in the queue's room, for a throttle to pass. False if that cannot be done."""
        try:
            self._check_room(caller.size)
        except Problem:
            return False
        self._queued += 1
        self._queued_bytes += caller.size
        try:
            async with asyncio.timeout(delay + _TIMER_SLACK):
                await self.draining.wait()
        except TimeoutError:
            return True
        finally:
            self._queued -= 1
            self._queued_bytes -= caller.size
        return False

    def settle(self, caller: Caller, result: Response | Problem | Direct) -> None:
        """The one way out for a caller that is not told to go direct."""
        if caller.is_waiting:
            self.withdraw(caller)
            caller.settle(result)

    def withdraw(self, caller: Caller) -> None:
        caller.is_waiting = False
        self._deadlines.callers.discard(caller)
        if caller.is_queued:
            caller.is_queued = False
            self._queued -= 1
            self._queued_bytes -= caller.size
            self.scheduler.remove(caller, time.monotonic())
            self.clock.wake()
        if caller.part.step:
            self.groups.leave(caller)

    def note_direct_answer(self, caller: Caller, head: Response, reason: Reason) -> None:
        """Learn from the direct answer to a request that could have been batched."""
        doubt, caller.doubt, now = caller.doubt, None, time.monotonic()
        if doubt and doubt.is_confirmed_by(head.status):
            self.fallback.note_failure(doubt.lane, doubt.trouble, doubt.reply, now)
        if reason is Reason.SUSPECT or (doubt and doubt.trouble is Trouble.PART):
            if head.status >= 400:
                self._suspects.accuse(caller, now)
            else:
                self._suspects.note_good_answer(caller)
        if self.dialect.throttles_calls:
            self.note_throttling(caller.part, head)

    def note_throttling(self, part: Part, reply: Response) -> None:
        """Pause the lane if `reply` throttles it and callers are to wait that out."""
        throttle, now = self.target.throttle, time.monotonic()
        retry_after = reply.header("retry-after") if reply.status in (429, 503) else None
        if throttle.retries and (retry_after or reply.status == 429):
            delay = min(retry_delay(retry_after, throttle.default_wait), _LONGEST_PAUSE)
            for caller in self.scheduler.pause(part, now + delay + _TIMER_SLACK, now):
                if caller.window:
                    self._refuse_if_late(caller, now)
            self.clock.wake()

    def _check_new_lane(self, part: Part, now: float) -> None:
        lanes, most = self.scheduler.lanes, self.target.max_lanes
        if part.lane not in lanes:
            if len(lanes) >= most:
                raise Problem("too_many_lanes", f"{most} lanes are busy (`max_lanes`).")
            if len(lanes):
                self._hints.note_new_lane(part.lane, now)

    def _check_room(self, size: int) -> None:
        target = self.target
        if self._queued >= target.max_queued:
            raise Problem("queue_full", f"{target.max_queued} requests wait (`max_queued`).")
        if self._queued_bytes + size > target.max_queued_bytes:
            raise Problem("queue_full", "The waiting requests fill `max_queued_bytes`.")

    def _queue_group(self, steps: list[Caller]) -> None:
        now, steps[0].others = time.monotonic(), steps[1:]
        self.scheduler.add(steps[0], now, Kind.GROUP)
        self._refuse_if_late(steps[0], now)
        self.clock.wake()

    def _refuse_if_late(self, caller: Caller, now: float) -> None:
        spare = min(self.target.timeout * _SPARE_SHARE, _MOST_SPARE_SECONDS)
        is_late = self.scheduler.leave_at(caller, now) > max(now, caller.deadline - spare)
        if is_late or (self.draining.is_set() and self._is_paused(caller)):
            problem = self._no_leave(caller)
            for each in reversed(caller.party() if caller.part.step else [caller]):
                self.groups.excuse(each)
                self.settle(each, problem)

    def _is_paused(self, caller: Caller) -> bool:
        return bool(caller.window and self.is_paused(caller.window.lane, time.monotonic()))

    def _no_leave(self, caller: Caller) -> Problem:
        now = time.monotonic()
        seconds = max(math.ceil(self.scheduler.leave_at(caller, now) - now), 1)
        if self._is_paused(caller):
            detail = "The upstream has asked for a pause that lasts longer than it can wait."
        else:
            detail = f"`rate_limit`, {self.target.rate_limit}, allows no call within `timeout`."
        return Problem("rate_limited", detail, headers=[("Retry-After", str(seconds))])

    def _expire(self, caller: Caller) -> None:
        now = time.monotonic()
        if caller.handling is not None:
            problem = Problem("timeout", "`timeout` passed with no answer.", Outcome.UNKNOWN)
        elif caller.window and (
            self._is_paused(caller) or self.scheduler.timing.is_scarce(caller.window, now)
        ):
            problem = self._no_leave(caller)
        else:
            problem = Problem("timeout", "`timeout` passed before it could be sent.")
        self.settle(caller, problem)

    def _send(self, batch: Batch) -> None:
        metrics, kind, leads = self.metrics, batch.window.kind, batch.leads
        everyone = [*leads, *(each for lead in leads if lead.others for each in lead.others)]
        callers = [each for each in everyone if each.is_waiting]
        finish = self.clock.finisher(batch)
        is_whole = kind is not Kind.GROUP or len(callers) == len(everyone)
        if not (callers and is_whole):
            finish(False)
            return
        self._queued -= len(callers)
        for caller in callers:
            caller.is_queued = False
            self._queued_bytes -= caller.size
        if batch.hold:
            metrics.holds[batch.hold] += len(callers)
        if kind not in (Kind.RESEND, Kind.DIRECT):
            metrics.flushes[batch.reason] += 1
            observe_wait = metrics.window_wait.observe
            for caller in callers:
                observe_wait(batch.started - caller.arrived)
            if self.target.window.target_latency:
                self._target_watch.look(self.scheduler.timing, batch.started)
        if len(callers) == 1 and kind is not Kind.GROUP:
            self.withdraw(callers[0])
            callers[0].go_direct(finish)
            return
        flight = Flight(callers if kind is Kind.GROUP else leads, self)
        task = asyncio.create_task(self._fly(flight, finish))
        self.flights.add(task)
        task.add_done_callback(self.flights.discard)

    async def _fly(self, flight: Flight, finish: Callable[[bool], None]) -> None:
        try:
            await flight.run()
        finally:
            finish(flight.was_answered)
