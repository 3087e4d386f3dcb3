"""The queue of one target, and the only source of permits for its upstream calls.

A window that is due needs a permit: a slot, and a call from its rate limit. It keeps filling until
it has one.
"""

import math
from collections.abc import Callable, Hashable

from coalescer.dialects.parts import Lane, Part
from coalescer.messages import Request
from coalescer.scheduler import wait_rules
from coalescer.scheduler.alarms import Alarms
from coalescer.scheduler.backlog import Backlog
from coalescer.scheduler.conditions import Conditions
from coalescer.scheduler.estimators.slow_shapes import SlowShapes, shape_of
from coalescer.scheduler.feedback import Feedback
from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.lanes import Lanes
from coalescer.scheduler.limits.fair_queue import FairQueue, Flow
from coalescer.scheduler.limits.rate_limiter import RateLimiter
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.overload.forecast import Forecast
from coalescer.scheduler.overload.load_shedder import LoadShedder, Refused
from coalescer.scheduler.permit import Batch, Permit
from coalescer.scheduler.policy import Policy
from coalescer.scheduler.window import SendMode, Waiter, Window

# Looking up an enum's member costs as much as a call.
_BATCH, _DIRECT = SendMode.BATCH, SendMode.DIRECT
_HOLDS_TO_FILL = (Hold.PACE, Hold.LEARNED_PACE, Hold.RATE_LIMIT)


class Scheduler:
    """Waiters go in by `add`, and come out of `take` or of `take_refused`.

    Each permit goes back to `release`.
    """

    def __init__(
        self, policy: Policy, credential_of: Callable[[Request], Hashable], limits: UpstreamLimits
    ) -> None:
        self.in_flight = 0  # slots that its own calls hold
        self.conditions = Conditions(policy, limits)
        self.shapes = SlowShapes(runs_parts_in_turn=policy.runs_parts_in_turn)
        self.fair_queue: FairQueue[Window] = FairQueue()
        self.lanes = Lanes(self.fair_queue, credential_of, policy)
        self._limits, self._slots = limits, limits.slots
        self._backlog = Backlog(self.conditions, self.fair_queue)
        self.forecast = Forecast(self.conditions, self.fair_queue, self._backlog)
        self.shedder = LoadShedder(self.conditions, self._backlog, self.forecast)
        self.feedback = Feedback(self.conditions, self.lanes, self.shapes)
        self._alarms = Alarms()
        self._all_blocked_until = -math.inf  # by a rate limit that all credentials share
        self._set_aside: set[Flow[Window]] = set()  # by their own rate limits
        self._adopt(policy)

    def add(
        self, waiter: Waiter, now: float, mode: SendMode = _BATCH, split: Hashable = None
    ) -> None:
        """Waiters of the mode SPLIT share a window if they have the same `split`."""
        part, policy = waiter.part, self.policy
        window = self.lanes.by_key.get(part.lane)
        if window is None or mode is not _BATCH or self.shapes.apart:
            window = self._window_for(part, mode, split, now)
        entry = self._backlog.add(waiter, window, now)
        if mode is _BATCH:
            window.bursts.arrive(entry, now, policy.max_wait)
            window.closed_loop.arrive(now)
        may_wait = policy.rate_limit or policy.may_pause or entry.quotas or self._lacks_slots()
        if may_wait and entry.waiters[0] is waiter:  # a merged read takes no place of its own
            self.shedder.admit(entry, now)

    def add_group(self, steps: list[Waiter], now: float) -> None:
        window = self._window_for(steps[0].part, SendMode.GROUP, None, now)
        self.shedder.admit(self._backlog.add_group(steps, window, now), now)

    def remove(self, waiter: Waiter, now: float) -> None:
        """Withdraw a waiter, unless it has been sent or refused."""
        if entry := waiter.entry:
            self._backlog.remove(waiter, now)
            if not entry.waiters:
                self._review(entry.window, now)

    def take(self, now: float) -> list[Batch]:
        """The batches to send now."""
        backlog = self._backlog
        if self._alarms.soonest <= now:
            self._ring_alarms(now)
        seen: dict[Window, None] = {}
        self._all_blocked_until, batches = -math.inf, []
        while self._all_blocked_until <= now:
            while changed := backlog.changed:  # a refusal may let others in
                backlog.changed = {}
                seen |= changed
                for each in changed:
                    self._review(each, now)
            if not (window := self._next_window()):
                break
            if self._drop_unsendable(window, now):
                backlog.changed[window] = None
            elif not self.policy.rate_limit or self._passes_rate_limit(window, now):
                batches.append(self._cut(window, now))
                seen[window] = None
        for each in seen:
            if each in each.flow.ready.items and not each.blocked_by:
                is_limited = self._all_blocked_until > now or each.flow in self._set_aside
                each.blocked_by = Hold.RATE_LIMIT if is_limited else Hold.SLOT
        return batches

    def take_refused(self) -> list[Refused]:
        refused, self.shedder.refused = self.shedder.refused, []
        return refused

    def next_take(self) -> float:
        """When there may next be something to take, if nobody comes and nothing is released."""
        if self._backlog.changed or self.shedder.refused:
            return -math.inf
        alarm = self._alarms.soonest
        return min(alarm, self._all_blocked_until) if self._next_window() else alarm

    def notice_limits(self, now: float) -> None:
        """Call when the limits have been changed from outside, as by another scheduler."""
        self._backlog.unpark(now)
        self._all_blocked_until = -math.inf
        for flow in self._set_aside:
            self.fair_queue.resume(flow)
        self._set_aside.clear()

    def permit_at_once(self, part: Part, now: float) -> Permit | None:
        """For the mode DIRECT, if no limit could make it wait. Otherwise `add` it."""
        policy = self.policy
        if policy.limits_direct_calls:
            if policy.rate_limit or part.quota is not None:
                return None
            if policy.pace:
                key = self.conditions.count_key_of(self.lanes.credential_of(part.request))
                self._limits.rate_limiters.spend(key, now)
        return Permit(None, now)

    def spare_permit(self, part: Part, now: float) -> Permit | None:
        """For a call that nobody waits for, if it would take nothing from those who do."""
        if 2 * len(self._slots.held) >= self.policy.max_in_flight or self._next_window():
            return None
        window = self._window_for(part, SendMode.ALONE, None, now)
        limiter = self.conditions.limiter_of(window)
        quotas = () if part.quota is None else (self._backlog.quota_key(part, window),)
        cost = part.items if self.policy.counts_items else 1
        if (
            self.conditions.paused_until(window, now) > now
            or (limiter and (limiter.is_scarce(now, cost - 1) or limiter.paced_at() > now))
            or self.conditions.learned_pace_of(window, now)
            or (limiter and self._book(window, limiter, now, cost, cost) > now)
            or not all(map(self._backlog.acquire_unused_quota, quotas))
        ):
            self.lanes.close_if_empty(window, now)
            return None
        permit = Permit(window, now, quotas, cost=cost)
        self._count_call(permit, window, now)
        return permit

    def release(self, permit: Permit, now: float) -> None:
        """A second release does nothing."""
        if (window := permit.window) is None or permit.is_released:
            return
        permit.is_released = True
        window.in_flight -= 1
        if window.mode is not _DIRECT:
            self.in_flight -= 1
            self._slots.release(permit, now)
            if isinstance(permit, Batch):
                self.feedback.note_end(permit, now)
        if window.mode is _BATCH and window.entries.items:
            self._backlog.changed[window] = None
        for key in permit.quotas:
            self._backlog.release_quota(key, now)
        self.lanes.close_if_empty(window, now)

    def pause(self, lane: Lane, until: float, now: float) -> None:
        """Send nothing of this lane before `until`."""
        self._limits.pauses.add(hash(lane), until)
        for window in [*self.lanes.windows_of(lane)]:
            self.shedder.shed_newest(window, now)
            self._review(window, now)

    def change_policy(self, policy: Policy) -> None:
        if policy != self.policy:
            self._adopt(policy)
            self._flush()

    def wind_down(self) -> None:
        """The end is near, but requests still come, and a rate limit still needs them batched."""
        self.conditions.is_winding_down = True
        self._flush()

    def drain(self) -> None:
        """From now on, hold nothing back just to fill it."""
        self.conditions.is_draining = True
        self._flush()

    def _adopt(self, policy: Policy) -> None:
        self.policy = policy
        self.conditions.adopt(policy)
        self._rules = wait_rules.timed_rules(policy)
        self._limits.configure(policy)

    def _flush(self) -> None:
        for window in self.lanes:
            if window.mode is _BATCH:
                window.mark_due(FlushReason.DRAIN)
            self._backlog.changed[window] = None
        for flow in self.fair_queue:
            self.fair_queue.resume(flow)

    def _window_for(self, part: Part, mode: SendMode, split: Hashable, now: float) -> Window:
        lanes = self.lanes
        if mode is _DIRECT:
            return lanes.window((mode, lanes.credential_of(part.request)), part, mode, now)
        if mode is not _BATCH:
            return lanes.window((part.lane, mode, split), part, mode, now)
        if self.shapes.apart and (shape := shape_of(part.request)) in self.shapes.apart:
            window = lanes.window((part.lane, shape), part, mode, now)
            window.is_apart = True
            # One more window means more calls, and staying under the limit comes first.
            if not self.conditions.wants_fewer_calls(window, now):
                return window
            lanes.close_if_empty(window, now)
        return lanes.window(part.lane, part, mode, now)

    def _review(self, window: Window, now: float) -> bool:
        """Apply the wait rules, and say whether the window is due."""
        if window.entries.items:
            if (self.policy.rate_limit or self._limits.paces.by_key) and not window.is_marked_due:
                self._consider_trial(window, now)
            wait = wait_rules.wait_of(window, self._rules[window.mode], self.conditions, now)
            window.reason, window.is_marked_due = wait.reason, wait.is_done_filling
            window.hold = wait.hold or window.hold
            if wait.until <= now:
                urgency, needs_slot = window.entries.urgency, window.mode is not _DIRECT
                self.fair_queue.push(window.flow, window, urgency, needs_slot=needs_slot)
                return True
            if wait.hold is Hold.THROTTLED:
                self.shedder.shed_late(window, wait.until, now)
            self._alarms.set(window, wait.until)
        window.blocked_by = None
        self.fair_queue.remove(window.flow, window)
        if not window.waiting:
            self.lanes.close_if_empty(window, now)
        return False

    def _drop_unsendable(self, window: Window, now: float) -> bool:
        """The last checks before a call. Says whether they have changed the window."""
        return bool(
            self.conditions.paused_until(window, now) > now  # since it was last reviewed
            or self.shedder.shed_late(window, now, now)
            or (self.policy.parts_per_quota and self._backlog.park_crowded(window))
        )

    def _consider_trial(self, window: Window, now: float) -> None:
        if wait_rules.would_hold_be_felt(window, self.conditions, now):
            window.closed_loop.start_trial_if_due(wait_rules.UNFELT_SECONDS)

    def _lacks_slots(self) -> bool:
        return self.fair_queue.needed + len(self._slots.held) > self._slots.size

    def _next_window(self) -> Window | None:
        return self.fair_queue.peek(slot_is_free=len(self._slots.held) < self._slots.size)

    def _passes_rate_limit(self, window: Window, now: float) -> bool:
        """If not, the window or its whole flow is set aside until it may."""
        conditions = self.conditions
        if (limiter := conditions.limiter_of(window)) is None:  # a reload has taken it away
            return True
        free_at = wait_rules.call_allowed_at(window, conditions, now)
        if free_at is not None and not self._review(window, now):
            return False  # another window has just had the next call
        if free_at is None or free_at <= now:
            fewest = conditions.cost_of(window.entries.first(), limiter)
            free_at = self._book(window, limiter, now, fewest, self._wanted_now(window, now))
        if free_at <= now:
            return True
        window.blocked_by = Hold.RATE_LIMIT
        if free_at < math.inf and self.shedder.shed_late(window, free_at, now):
            self._backlog.changed[window] = None
        elif self.policy.shares_rate_limit:
            self._all_blocked_until = free_at
        else:
            self.fair_queue.suspend(window.flow)
            self._set_aside.add(window.flow)
            self._alarms.set(window.flow, free_at)
        return False

    def _wanted_now(self, window: Window, now: float) -> int:
        """How much of the rate limit could be spent at once, beginning with this window."""
        policy = self.policy
        calls = self.fair_queue.needed if policy.shares_rate_limit else sum(window.flow.needed)
        if window.mode is not _DIRECT:
            calls = min(calls, self._slots.size - len(self._slots.held))
        if policy.counts_items and policy.has_store:
            return window.items_of_next(calls * self.conditions.room(window, now))
        return calls

    def _book(
        self, window: Window, limiter: RateLimiter, now: float, fewest: int, most: int
    ) -> float:
        """When the store, if there is one, lets the call go. Infinity until it has answered."""
        if not self._limits.store:
            return now
        self._limits.rate_limiters.keep(self.conditions.count_key(window), limiter, now)
        gap = wait_rules.gap_to_keep(window, self.conditions, now) if window.entries.items else 0
        return limiter.book(now, fewest, most, gap, self.policy.timeout)

    def _cut(self, window: Window, now: float) -> Batch:
        reason, hold = window.reason, window.hold or window.blocked_by
        opened, policy = window.entries.oldest().arrived, self.policy
        was_held_to_fill = hold in _HOLDS_TO_FILL or reason is FlushReason.TARGET_LATENCY
        if was_held_to_fill and now - opened > policy.max_wait:
            window.closed_loop.note_hold(opened, now)
        most_items, most_bytes, _ = self.conditions.size_limits.of(window.lane, now)
        if policy.counts_items and (limiter := self.conditions.limiter_of(window)):
            most_items = min(most_items, limiter.free(now))
        is_cut_short = window.items > most_items or window.size > most_bytes
        most_bytes = min(most_bytes, policy.max_bytes)
        entries = window.cut(self.conditions.room(window, now), most_bytes, most_items)
        if is_cut_short:  # the rest were due as well
            window.mark_due(reason)
        callers, quotas = self._backlog.mark_sent(entries)
        batch = Batch(
            window=window,
            started=now,
            quotas=quotas,
            entries=entries,
            callers=callers,
            reason=reason,
            hold=hold,
            calls_ahead=window.in_flight,
            lag=now - window.last_call,
            cost=sum(entry.items for entry in entries) if policy.counts_items else 1,
        )
        self._count_call(batch, window, now)
        self.fair_queue.remove(window.flow, window, was_served=True)
        if window.entries.items and self._lacks_slots():
            self.shedder.shed_newest(window, now)  # calls may have proved slower than was thought
        self._review(window, now)
        return batch

    def _count_call(self, permit: Permit, window: Window, now: float) -> None:
        window.in_flight += 1
        window.last_call = now
        if window.mode is not _DIRECT:
            self.in_flight += 1
            self._slots.held[permit] = now
        self._limits.rate_limiters.spend(self.conditions.count_key(window), now, permit.cost)
        if pace := self.conditions.learned_pace_of(window, now):
            pace.spend(now)

    def _ring_alarms(self, now: float) -> None:
        for sleeper in self._alarms.ring(now):
            if isinstance(sleeper, Window):
                self._backlog.changed[sleeper] = None
            else:
                self._set_aside.discard(sleeper)
                self.fair_queue.resume(sleeper)
