"""What the end of a call teaches the estimators and the limits."""

from coalescer.messages import Request
from coalescer.scheduler.conditions import Conditions
from coalescer.scheduler.estimators.concurrency_detector import ConcurrencyDetector
from coalescer.scheduler.estimators.slow_shapes import SlowShapes
from coalescer.scheduler.lanes import Lanes
from coalescer.scheduler.permit import Batch, Permit
from coalescer.scheduler.window import SendMode


class Feedback:
    """A method that takes a request takes that of the permit's call, or one of its parts."""

    def __init__(self, conditions: Conditions, lanes: Lanes, shapes: SlowShapes) -> None:
        self._conditions = conditions
        self._limits = conditions.limits
        self._lanes = lanes
        self._shapes = shapes

    def note_end(self, batch: Batch, now: float) -> None:
        """Of a call that took a slot."""
        conditions, policy = self._conditions, self._conditions.policy
        window, seconds = batch.window, now - batch.started
        call_times = conditions.call_times[window.is_apart]
        call_times.forget_if_idle(batch.started)
        call_times.note(len(batch.entries), seconds, now)
        if policy.learns_pace and not batch.was_throttled:
            self._limits.paces.note_accepted(conditions.count_key(window), batch.started)
        if window.mode is not SendMode.BATCH:
            return
        if window.bursts.newest in batch.entries:
            window.bursts.newest = None
        if policy.may_run_calls_in_turn:
            window.closed_loop.expect_back(now)
        window.closed_loop.leave(batch.callers, now)
        if not batch.was_answered:
            return
        needs_model = policy.target_latency or policy.rate_limit or policy.may_run_calls_in_turn
        if needs_model and not window.is_apart:
            conditions.latency.note(len(batch.entries), seconds, now)
        if policy.may_run_calls_in_turn:
            _note_concurrency(batch, seconds, now)
        if policy.adaptive and (window.is_apart or self._shapes.is_ready_for_sample(now)):
            self._shapes.note([entry.part.request for entry in batch.entries], seconds, now)

    def note_throttle(self, permit: Permit, request: Request, wait: float, now: float) -> None:
        """The whole call has got 429."""
        permit.was_throttled = True
        if self._conditions.policy.learns_pace:
            key = self._count_key(permit, request)
            self._limits.paces.note_refusal(key, permit.started, wait, now)

    def share_pause(self, permit: Permit, request: Request, until: float, now: float) -> None:
        """Pause all that count against the call's quota, where other tokens or replicas do."""
        store = self._limits.store
        if store or self._conditions.policy.counts_by_user:
            key = self._count_key(permit, request)
            self._limits.pauses.add(key, until)
            if store:
                store.share_pause(key, until - now)

    def note_unauthorized(self, permit: Permit, request: Request) -> None:
        """The call may not have been its claimed user's, so it does not count against them."""
        if not self._lanes.user_of(request):
            return
        if permit.window and (limiter := self._conditions.limiter_of(permit.window)):
            limiter.give_back(permit.started, permit.cost)

    def _count_key(self, permit: Permit, request: Request) -> int:
        if permit.window:
            return self._conditions.count_key(permit.window)
        return self._conditions.count_key_of(self._lanes.credential_of(request))


def _note_concurrency(batch: Batch, seconds: float, now: float) -> None:
    window, parts = batch.window, len(batch.entries)
    detector = window.concurrency = window.concurrency or ConcurrencyDetector()
    if batch.calls_ahead:
        detector.note_overlap(batch.calls_ahead, batch.lag, parts, seconds, now)
    elif window.last_call == batch.started:
        detector.note_alone(parts, seconds, now)
