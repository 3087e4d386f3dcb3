"""Where every upstream call gets its permit, and where callers wait for one, within the bounds."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import cast

from coalescer.batching import caller as phases
from coalescer.batching.caller import Attempt, Caller, Result, first_attempt
from coalescer.batching.context import Context, policy_of
from coalescer.batching.groups import Groups
from coalescer.batching.handling import BY_ITSELF
from coalescer.batching.timers import DeadlineTimer, SchedulerTimer
from coalescer.config.settings import Target
from coalescer.dialects.parts import NO_LANE, Lane, Part
from coalescer.errors import Problem
from coalescer.messages import Request
from coalescer.scheduler.labels import Hold
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.overload.load_shedder import Refused
from coalescer.scheduler.permit import Batch, Permit
from coalescer.scheduler.scheduler import Scheduler
from coalescer.scheduler.window import SendMode

_BATCH, _DIRECT, _GROUP = SendMode.BATCH, SendMode.DIRECT, SendMode.GROUP
_TIMER_SLACK = 0.002  # the loop's timers may fire a millisecond early
_SPARE_POLL_SECONDS = 0.05


class _FollowUp(Caller, kw_only=True):
    """Waits in the queue for a call of the proxy's own."""

    granted: asyncio.Future[Permit | Problem]

    def settle(self, result: Result) -> None:
        assert isinstance(result, Problem)
        self.granted.set_result(result)

    def go_direct(self, attempt: Attempt, permit: Permit) -> None:
        self.granted.set_result(permit)


class Queue:
    def __init__(
        self,
        context: Context,
        limits: UpstreamLimits,
        send_batch: Callable[[Batch, list[list[Attempt]]], None],
    ) -> None:
        """`send_batch` gets a permit, and for each part to send, the attempts that wait for it."""
        dialect = context.dialect
        self.scheduler = Scheduler(
            policy_of(context.target, dialect), dialect.credential_of, limits
        )
        self.groups = Groups(self._add_group, self.settle)
        self.requests = 0  # that are queued or backing off
        self.bytes = 0
        self._context = context
        self._limits = limits
        self._send_batch = send_batch
        self._timer = SchedulerTimer(self.scheduler, self._dispatch, self._refuse)
        self._deadlines = DeadlineTimer(self._expire)
        self._draining = asyncio.Event()
        limits.watchers.add(self._notice_limits)

    @property
    def is_stopping(self) -> bool:
        return self.scheduler.conditions.is_winding_down or self._draining.is_set()

    def add(self, attempt: Attempt, now: float, *, is_bounded: bool) -> None:
        """Queue an attempt, or raise. Work that was accepted once is not bounded again."""
        scheduler, part, mode = self.scheduler, attempt.part, attempt.mode
        if mode is _DIRECT and (permit := scheduler.permit_at_once(part, now)):
            self._send_by_itself(attempt, permit)
            return
        if mode is not _DIRECT and is_bounded and part.lane not in scheduler.lanes.by_key:
            self._check_new_lane(part.lane, now)
        if is_bounded:
            self._check_room(attempt.size)
        attempt.caller.move(phases.QUEUED)
        self.requests += 1
        self.bytes += attempt.size
        attempt.is_waiting, attempt.arrived = True, now
        self._deadlines.add(attempt)
        if part.step:
            self.groups.join(attempt, part.step, self._context.target, self._context.dialect)
            return
        scheduler.add(attempt, now, mode, attempt.split)
        if not self._timer.is_imminent:
            self._timer.update()

    async def follow_up_permit(self, request: Request, batch: Batch, deadline: float) -> Permit:
        """For a call that finishes a batch's work, and so goes first. Raises if none is in time."""
        conditions = self.scheduler.conditions
        while (until := conditions.paused_until(batch.window, now := time.monotonic())) > now:
            if until >= deadline or not await self._sleep_unless_draining(until - now):
                raise _problem_for(Refused([], Hold.THROTTLED, until - now), self._context.target)
        caller = _FollowUp(request=request, granted=asyncio.get_running_loop().create_future())
        attempt = first_attempt(caller, Part(request, NO_LANE, []), 0, 0, deadline, _DIRECT)
        self.add(attempt, time.monotonic(), is_bounded=False)
        try:
            granted = await asyncio.shield(caller.granted)
        finally:
            self.withdraw(attempt)
        if isinstance(granted, Problem):
            raise granted
        return granted

    async def spare_permit(self, part: Part, until: float) -> Permit | None:
        """For a call that nobody waits for. None if the callers leave no room for it in time."""
        while not self.is_stopping and (now := time.monotonic()) <= until:
            if permit := self.scheduler.spare_permit(part, now):
                return permit
            await asyncio.sleep(_SPARE_POLL_SECONDS)
        return None

    def release(self, permit: Permit) -> None:
        if permit.window and not permit.is_released:
            self.scheduler.release(permit, time.monotonic())
            self._timer.update()
            if len(self._limits.watchers) > 1:
                self._limits.notify()

    def settle(self, attempt: Attempt, result: Result) -> None:
        """The one way out for an attempt that is not sent by itself."""
        if attempt.is_waiting:
            self.withdraw(attempt)
            attempt.caller.settle(result)

    def withdraw(self, attempt: Attempt) -> None:
        if not attempt.is_waiting:
            return
        attempt.is_waiting = False
        self._deadlines.attempts.discard(attempt)
        is_unsent = attempt.caller.phase is phases.QUEUED
        if is_unsent:
            self.requests -= 1
            self.bytes -= attempt.size
            self.scheduler.remove(attempt, time.monotonic())
            self._timer.update()
        if attempt.part.step:
            self.groups.leave(attempt, fails_others=is_unsent)

    async def back_off(self, attempt: Attempt, delay: float) -> bool:
        """Wait, within the queue's bounds. False if there is no room, or the proxy stops."""
        try:
            self._check_room(attempt.size)
        except Problem:
            return False
        self.requests += 1
        self.bytes += attempt.size
        try:
            return await self._sleep_unless_draining(delay)
        finally:
            self.requests -= 1
            self.bytes -= attempt.size

    def pause(self, lane: Lane, seconds: float, permit: Permit, request: Request) -> None:
        """The permit and the request are those that were throttled."""
        now = time.monotonic()
        until = now + seconds + _TIMER_SLACK
        self.scheduler.feedback.share_pause(permit, request, until, now)
        self.scheduler.pause(lane, until, now)
        self._timer.update()

    def note_throttle(self, permit: Permit, request: Request, wait: float) -> None:
        self.scheduler.feedback.note_throttle(permit, request, wait, time.monotonic())

    def note_unauthorized(self, permit: Permit, request: Request) -> None:
        self.scheduler.feedback.note_unauthorized(permit, request)
        self._limits.notify()

    def reconfigure(self) -> None:
        self.scheduler.change_policy(policy_of(self._context.target, self._context.dialect))
        self._timer.update()

    def wind_down(self) -> None:
        self.scheduler.wind_down()
        self._timer.update()

    def drain(self) -> None:
        self._draining.set()
        self.scheduler.drain()
        self._timer.update()

    def close(self) -> None:
        self._timer.stop()
        self._limits.watchers.discard(self._notice_limits)

    def _notice_limits(self) -> None:
        self.scheduler.notice_limits(time.monotonic())
        self._timer.update()

    async def _sleep_unless_draining(self, seconds: float) -> bool:
        try:
            async with asyncio.timeout(seconds + _TIMER_SLACK):
                await self._draining.wait()
        except TimeoutError:
            return True
        return False

    def _check_new_lane(self, lane: Lane, now: float) -> None:
        lanes, most = self.scheduler.lanes, self._context.target.max_lanes
        if lane not in lanes:
            if len(lanes) >= most:
                raise Problem("too_many_lanes", f"{most} lanes are busy (`max_lanes`).")
            if len(lanes):
                self._context.events.lane_opened(lane, now)

    def _check_room(self, size: int) -> None:
        target = self._context.target
        if self.requests >= target.max_queued:
            raise Problem("queue_full", f"{target.max_queued} requests wait (`max_queued`).")
        if self.bytes + size > target.max_queued_bytes:
            raise Problem("queue_full", "The waiting requests fill `max_queued_bytes`.")

    def _add_group(self, steps: list[Attempt]) -> None:
        self.scheduler.add_group([*steps], time.monotonic())
        self._timer.update()

    def _refuse(self, refused: Refused) -> None:
        problem = _problem_for(refused, self._context.target)
        for attempt in cast("list[Attempt]", refused.waiters):
            if attempt.is_waiting and attempt.part.step:
                self.groups.fail_with(attempt, problem)
            else:
                self.settle(attempt, problem)

    def _expire(self, attempt: Attempt) -> None:
        caller = attempt.caller
        if refused := self.scheduler.shedder.refusal_at_deadline(attempt, time.monotonic()):
            self._refuse(refused)
        elif caller.phase is phases.QUEUED:
            self.settle(attempt, Problem("timeout", "`timeout` passed before it could be sent."))
        else:
            detail = "`timeout` passed with no answer."
            self.settle(attempt, Problem("timeout", detail, caller.outcome))

    def _dispatch(self, batch: Batch) -> None:
        # Sending an earlier batch of the same `take` may have settled some of these.
        by_entry = cast("list[list[Attempt]]", [entry.waiters for entry in batch.entries])
        attempts = [attempt for each in by_entry for attempt in each if attempt.is_waiting]
        is_group = batch.window.mode is _GROUP
        if len(attempts) < batch.callers:
            if is_group or not attempts:
                self.release(batch)
                return
            by_entry = [kept for each in by_entry if (kept := [a for a in each if a.is_waiting])]
        self._context.events.batch_left(batch, attempts)
        self.requests -= len(attempts)
        if len(attempts) == 1 and not is_group:
            self.bytes -= attempts[0].size
            self._send_by_itself(attempts[0], batch)
            return
        for attempt in attempts:
            self.bytes -= attempt.size
            attempt.caller.send(phases.IN_BATCH)
        self._send_batch(batch, [[step] for step in attempts] if is_group else by_entry)

    def _send_by_itself(self, attempt: Attempt, permit: Permit) -> None:
        attempt.caller.send(phases.DIRECT)
        attempt.handling = BY_ITSELF[attempt.reason]
        if attempt.mode is _DIRECT:  # its call has the deadline, which an upload may put off
            self.withdraw(attempt)
        attempt.caller.go_direct(attempt, permit)


def _problem_for(refused: Refused, target: Target) -> Problem:
    name, detail = {
        Hold.THROTTLED: (
            "rate_limited",
            "The upstream has asked for a pause that lasts longer than it can wait.",
        ),
        Hold.RATE_LIMIT: (
            "rate_limited",
            f"`rate_limit`, {target.rate_limit}, allows no call within `timeout`.",
        ),
        Hold.QUOTA: (
            "overloaded",
            "Too many wait for the same resource for it to be answered within `timeout`.",
        ),
        Hold.SLOT: (
            "overloaded",
            "It could not have a slot (`max_in_flight`) and be answered within `timeout`.",
        ),
    }[refused.hold]
    seconds = max(math.ceil(refused.retry_after), 1)
    return Problem(name, detail, headers=[("Retry-After", str(seconds))])
