"""`window.mode: observe`: a second scheduler counts the calls that batching would have made."""

import asyncio
import math
import time
from typing import cast

from coalescer.batching.call import Call
from coalescer.batching.caller import Caller
from coalescer.batching.context import policy_of
from coalescer.batching.events import Ending, EventListener
from coalescer.batching.timers import SchedulerTimer
from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.parts import Direct, Part, Reason
from coalescer.proxy.reporting.hints import SplitHints
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.permit import Batch
from coalescer.scheduler.scheduler import Scheduler
from coalescer.scheduler.window import Waiter
from coalescer.telemetry.metrics import TargetMetrics

_ALONE = Direct(Reason.ALONE, "no other request of its lane would have come in time to join it")


class _Shadow(Waiter, kw_only=True):
    """Waits in a window in the place of a request that has gone direct."""

    seconds: float | None = None  # that the real call took
    batch: Batch | None = None


class Observer(EventListener):
    def __init__(self, target: Target, dialect: Dialect, metrics: TargetMetrics) -> None:
        self._target = target
        self._metrics = metrics
        policy = policy_of(target, dialect)
        self._scheduler = Scheduler(policy, dialect.credential_of, UpstreamLimits())
        self._timer = SchedulerTimer(self._scheduler, self._count)
        self._hints = SplitHints(dialect, metrics.notices)
        self._unanswered: dict[Caller, _Shadow] = {}
        self._awaited: dict[Batch, int] = {}  # how many of its real calls are still at work
        self._queued = 0
        self._queued_bytes = 0
        self._is_closed = False

    def request_planned(self, caller: Caller, plan: Part | Direct) -> None:
        attempt, target, now = caller.attempt, self._target, time.monotonic()
        if attempt is None or attempt.part.step:  # a group is sent as a batch all the same
            return
        is_full = self._queued >= target.max_queued or self._queued_bytes >= target.max_queued_bytes
        if isinstance(plan, Direct) or is_full:
            self._add_calls(1, attempt.part.label)
            return
        shadow = _Shadow(plan, attempt.size, attempt.urgency, math.inf)  # so it is never refused
        self._unanswered[caller] = shadow
        self._queued += 1
        self._queued_bytes += shadow.size
        lanes = self._scheduler.lanes
        if len(lanes) and plan.lane not in lanes:
            self._hints.lane_opened(plan.lane, now)
        self._scheduler.add(shadow, now)
        self._timer.update()

    def call_ended(self, call: Call, seconds: float) -> None:
        if call.attempt:
            self._note_answer(call.attempt.caller)

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        self._note_answer(caller)

    def drain(self) -> None:
        self._scheduler.drain()
        self._timer.update()

    def close(self) -> None:
        """Count the calls that the shadows which still wait would need."""
        if not self._is_closed:
            policy = self._scheduler.policy
            for window in self._scheduler.lanes:
                label = window.entries.oldest().part.label if window.entries.items else ""
                self._add_calls(math.ceil(window.load(policy.max_parts, policy.max_bytes)), label)
        self._is_closed = True

    def _add_calls(self, count: int, label: str) -> None:
        self._metrics.observed_calls += count
        if label:
            self._metrics.endpoint(label).observed_calls += count

    def _count(self, batch: Batch) -> None:
        if not self._is_closed:
            self._add_calls(1, batch.entries[0].part.label)
        if batch.callers == 1:
            causes = self._metrics.direct_causes
            causes[_ALONE] = causes.get(_ALONE, 0) + 1
        shadows = _shadows_of(batch)
        for shadow in shadows:
            shadow.batch = batch
            self._queued -= 1
            self._queued_bytes -= shadow.size
        self._awaited[batch] = sum(shadow.seconds is None for shadow in shadows)
        self._end_if_answered(batch)

    def _note_answer(self, caller: Caller) -> None:
        if shadow := self._unanswered.pop(caller, None):
            shadow.seconds = time.monotonic() - shadow.arrived
            if shadow.batch:
                self._awaited[shadow.batch] -= 1
                self._end_if_answered(shadow.batch)

    def _end_if_answered(self, batch: Batch) -> None:
        """A batch that is not sent takes as long as the slowest of its real calls did."""
        if self._awaited[batch]:
            return
        del self._awaited[batch]
        end = batch.started
        for shadow in _shadows_of(batch):
            end, shadow.batch = max(end, batch.started + (shadow.seconds or 0)), None
        asyncio.get_running_loop().call_later(end - time.monotonic(), self._release, batch)

    def _release(self, batch: Batch) -> None:
        batch.was_answered = True
        self._scheduler.release(batch, time.monotonic())
        self._timer.update()


def _shadows_of(batch: Batch) -> list[_Shadow]:
    return [cast(_Shadow, waiter) for entry in batch.entries for waiter in entry.waiters]
