"""The queue of one target, and the only source of permits for its upstream calls.

A window that is due needs a permit: a slot, and a call from its rate limit. It keeps filling until
it has one.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Hashable, Iterable

from coalescer.dialects.parts import Lane, Part
from coalescer.messages import Request
from coalescer.scheduler import wait_rules
from coalescer.scheduler.conditions import Conditions
from coalescer.scheduler.estimators.slow_shapes import SlowShapes, shape_of
from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.lanes import Lanes
from coalescer.scheduler.limits.fair_queue import FairQueue, Flow
from coalescer.scheduler.limits.keyed_semaphore import KeyedSemaphore
from coalescer.scheduler.limits.size_limits import SizeLimits
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.permit import Batch, Permit
from coalescer.scheduler.policy import Policy
from coalescer.scheduler.window import Entry, SendMode, Waiter, Window

# Looking up an enum's member costs as much as a call.
_BATCH, _DIRECT = SendMode.BATCH, SendMode.DIRECT
_HOLDS_TO_FILL = (Hold.PACE, Hold.RATE_LIMIT)


class Scheduler:
    """Waiters go in by `add`. Batches come out of `take`. Each permit goes back to `release`."""

    def __init__(
        self, policy: Policy, credential_of: Callable[[Request], Hashable], limits: UpstreamLimits
    ) -> None:
        self.in_flight = 0  # slots in use
        self.conditions = Conditions(policy, limits)
        self.shapes = SlowShapes(runs_parts_in_turn=policy.runs_parts_in_turn)
        self.size_limits = SizeLimits()
        self.fair_queue: FairQueue[Window] = FairQueue()
        self.lanes = Lanes(self.fair_queue, credential_of)
        self._limits = limits
        self._quotas: KeyedSemaphore[Entry] = KeyedSemaphore(policy.parts_per_quota)
        self._changed: dict[Window, None] = {}  # to be reviewed by the next `take`
        self._alarms: list[tuple[float, int, Window | Flow[Window]]] = []
        self._order = itertools.count()
        self._all_blocked_until = -math.inf  # by a rate limit that all credentials share
        self._adopt(policy)

    def add(
        self, waiter: Waiter, now: float, mode: SendMode = _BATCH, split: Hashable = None
    ) -> None:
        """Waiters of the mode SPLIT share a window if they have the same `split`."""
        part = waiter.part
        window = self.lanes.by_key.get(part.lane)
        if window is None or mode is not _BATCH or self.shapes.apart:
            window = self._window_for(part, mode, split, now)
        waiter.arrived, urgency = now, waiter.urgency
        window.waiting += 1
        self._changed[window] = None
        merge_key = part.merge_key if mode is _BATCH else None
        same = None if merge_key is None else window.reads.get(merge_key)
        if same and same.urgency <= urgency:
            waiter.entry = entry = same
            entry.waiters.append(waiter)
        else:
            entry = Entry(window, [waiter], part, waiter.size, urgency, waiter.deadline, now)
            waiter.entry = entry
            if merge_key is not None and same is None:
                window.reads[merge_key] = entry
            self._enqueue(entry, part.quota is not None, now)
        if mode is _BATCH:
            window.bursts.arrive(entry, now, self.policy.max_wait)
            window.closed_loop.arrive(now)

    def add_group(self, steps: list[Waiter], now: float) -> None:
        first = steps[0]
        window = self._window_for(first.part, SendMode.GROUP, None, now)
        entry = Entry(window, steps, first.part, first.size, first.urgency, first.deadline, now)
        for step in steps:
            step.entry = entry
        window.waiting += len(steps)
        self._changed[window] = None
        self._enqueue(entry, True, now)

    def remove(self, waiter: Waiter, now: float) -> None:
        """Withdraw a waiter, unless it has been sent."""
        if (entry := waiter.entry) is None:
            return
        waiter.entry, window = None, entry.window
        entry.waiters.remove(waiter)
        window.waiting -= 1
        if window.mode is _BATCH:
            window.closed_loop.leave(1)
        if entry.waiters:
            return
        if window.bursts.newest is entry:
            window.bursts.newest = None
        if entry in window.entries.items:
            window.withdraw(entry)
        self._forget(entry)
        if entry.quotas:
            self._let_in(self._quotas.cancel(entry))
        self._review(window, now)
        self.lanes.close_if_empty(window, now)

    def soonest_for(self, entry: Entry, now: float) -> float:
        """The soonest that a pause and the rate limit would let it go."""
        window, policy = entry.window, self.policy
        soonest = max(now, self._limits.pauses.until(window.lane, now))
        if policy.rate_limit and (limiter := self.conditions.limiter_of(window)):
            is_shared = policy.shares_rate_limit
            ahead = self.fair_queue.calls_ahead(window.flow, entry.urgency, of_all_flows=is_shared)
            soonest = max(soonest, limiter.free_at(now, ahead))
        return soonest

    def take(self, now: float) -> list[Batch]:
        """The batches to send now."""
        self._ring_alarms(now)
        changed, self._changed = self._changed, {}
        for each in changed:
            self._review(each, now)
        self._all_blocked_until, batches = -math.inf, []
        while window := self._next_window():
            if not self.policy.rate_limit or self._passes_rate_limit(window, now):
                batches.append(self._cut(window, now))
                changed[window] = None
            elif self._all_blocked_until > now:
                break
        for each in changed:
            if each in each.flow.ready.items and not each.blocked_by:
                is_limited = self._all_blocked_until > now or each.flow.alarm < math.inf
                each.blocked_by = Hold.RATE_LIMIT if is_limited else Hold.SLOT
        return batches

    def next_take(self) -> float:
        """When `take` may next yield something, if nobody comes and nothing is released."""
        if self._changed:
            return -math.inf
        alarm = self._alarms[0][0] if self._alarms else math.inf
        return min(alarm, self._all_blocked_until) if self._next_window() else alarm

    def permit_at_once(self, part: Part, now: float) -> Permit | None:
        """For the mode DIRECT, if no limit could make it wait. Otherwise `add` it."""
        policy = self.policy
        if policy.limits_direct_calls:
            if policy.rate_limit or part.quota is not None:
                return None
            if policy.pace:
                self._limits.rate_limiters.spend(self.lanes.credential_of(part), now)
        return Permit(None, now)

    def spare_permit(self, part: Part, now: float) -> Permit | None:
        """For a call that nobody waits for, if it would take nothing from those who do."""
        if 2 * self.in_flight >= self.policy.max_in_flight or self._next_window():
            return None
        window = self._window_for(part, SendMode.ALONE, None, now)
        limiter, quota = self.conditions.limiter_of(window), self._quota_key(part, window)
        if (
            self._limits.pauses.until(part.lane, now) > now
            or (limiter and (limiter.is_scarce(now) or limiter.paced_at() > now))
            or (quota is not None and not self._quotas.acquire_if_unused(quota))
        ):
            self.lanes.close_if_empty(window, now)
            return None
        self._count_call(window, now)
        return Permit(window, now, () if quota is None else (quota,))

    def release(self, permit: Permit, now: float) -> None:
        """A second release does nothing."""
        if (window := permit.window) is None or permit.is_released:
            return
        permit.is_released = True
        window.in_flight -= 1
        self.in_flight -= window.mode is not _DIRECT
        if window.mode is _BATCH and isinstance(permit, Batch):
            self._learn(permit, now)
            if window.entries.items:
                self._changed[window] = None
        for key in permit.quotas:
            self._let_in(self._quotas.release(key))
        self.lanes.close_if_empty(window, now)

    def pause(self, lane: Lane, until: float, now: float) -> list[Waiter]:
        """Send nothing of this lane before `until`. Returns those who wait in it."""
        self._limits.pauses.add(lane, until)
        windows = self.lanes.windows_of(lane)
        for window in windows:
            self._review(window, now)
        return [waiter for w in windows for entry in w.entries.items for waiter in entry.waiters]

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
        self.policy = self.conditions.policy = policy
        self._rules = wait_rules.timed_rules(policy)
        self._limits.configure(policy)

    def _flush(self) -> None:
        for window in self.lanes:
            if window.mode is _BATCH:
                window.mark_due(FlushReason.DRAIN)
            self._changed[window] = None
        for flow in self.fair_queue:
            self.fair_queue.resume(flow)

    def _window_for(self, part: Part, mode: SendMode, split: Hashable, now: float) -> Window:
        lanes = self.lanes
        if mode is _DIRECT:
            return lanes.window((mode, lanes.credential_of(part)), part, mode, now)
        if mode is not _BATCH:
            return lanes.window((part.lane, mode, split), part, mode, now)
        if self.shapes.apart and (shape := shape_of(part.request)) in self.shapes.apart:
            window = lanes.window((part.lane, shape), part, mode, now)
            window.is_apart = True
            # One more window means more calls, and staying under the limit comes first.
            if not self.conditions.is_scarce(window, now):
                return window
            lanes.close_if_empty(window, now)
        return lanes.window(part.lane, part, mode, now)

    def _enqueue(self, entry: Entry, may_have_quota: bool, now: float) -> None:
        window, policy = entry.window, self.policy
        if may_have_quota:
            keys = {self._quota_key(waiter.part, window) for waiter in entry.waiters} - {None}
            entry.quotas = tuple(sorted(keys, key=hash))
            if not self._quotas.acquire(entry):
                for holder in self._quotas.ahead_of(entry):  # it waits for them, so they go now
                    holder.window.mark_due(FlushReason.QUOTA)
                    self._changed[holder.window] = None
                return
        window.enter(entry)
        if policy.rate_limit:
            room = self.conditions.most_room(window)
            most_items = self.size_limits.most_items(window.lane, now)
            if window.calls_for(room, policy.max_bytes, most_items) > window.needed_calls:
                entry.needs_call = True
                window.needed_calls += 1
                self.fair_queue.add_needed_calls(window.flow, entry.urgency, 1)

    def _quota_key(self, part: Part, window: Window) -> Hashable:
        policy = self.policy
        # A credential that has to wait must not hold places that other credentials could use.
        waits_alone = policy.may_pause or (policy.rate_limit and not policy.shares_rate_limit)
        return (part.quota, window.flow) if waits_alone and part.quota is not None else part.quota

    def _let_in(self, entries: Iterable[Entry]) -> None:
        """These have waited for their quota, so their windows wait no longer to fill."""
        for entry in entries:
            entry.window.enter(entry)
            entry.window.mark_due(FlushReason.QUOTA, Hold.QUOTA)
            self._changed[entry.window] = None

    def _forget(self, entry: Entry) -> None:
        window = entry.window
        if (key := entry.part.merge_key) is not None and window.reads.get(key) is entry:
            del window.reads[key]
        if entry.needs_call:
            window.needed_calls -= 1
            self.fair_queue.add_needed_calls(window.flow, entry.urgency, -1)

    def _review(self, window: Window, now: float) -> bool:
        """Apply the wait rules, and say whether the window is due."""
        if window.entries.items:
            if self.policy.rate_limit and not window.is_marked_due:
                self._consider_trial(window, now)
            wait = wait_rules.wait_of(window, self._rules[window.mode], self.conditions, now)
            window.reason, window.is_marked_due = wait.reason, wait.is_done_filling
            window.hold = wait.hold or window.hold
            if wait.until <= now:
                urgency, needs_slot = window.entries.urgency, window.mode is not _DIRECT
                self.fair_queue.push(window.flow, window, urgency, needs_slot=needs_slot)
                return True
            self._set_alarm(window, wait.until)
        window.blocked_by = None
        self.fair_queue.remove(window.flow, window)
        return False

    def _consider_trial(self, window: Window, now: float) -> None:
        if wait_rules.would_hold_be_felt(window, self.conditions, now):
            window.closed_loop.start_trial_if_due(wait_rules.UNFELT_SECONDS)

    def _next_window(self) -> Window | None:
        return self.fair_queue.peek(slot_is_free=self.in_flight < self.policy.max_in_flight)

    def _passes_rate_limit(self, window: Window, now: float) -> bool:
        """If not, the window or its whole flow is set aside until it may."""
        free_at = wait_rules.call_allowed_at(window, self.conditions, now)
        if free_at is None:
            return True
        if not self._review(window, now):  # another window has just had the next call
            return False
        if free_at <= now:
            return True
        window.blocked_by = Hold.RATE_LIMIT
        if self.policy.shares_rate_limit:
            self._all_blocked_until = free_at
        else:
            self.fair_queue.suspend(window.flow)
            self._set_alarm(window.flow, free_at)
        return False

    def _cut(self, window: Window, now: float) -> Batch:
        reason, hold = window.reason, window.hold or window.blocked_by
        opened, policy = window.entries.oldest().arrived, self.policy
        was_held_to_fill = hold in _HOLDS_TO_FILL or reason is FlushReason.TARGET_LATENCY
        if was_held_to_fill and now - opened > policy.max_wait:
            window.closed_loop.note_hold(opened, now)
        most_items = self.size_limits.most_items(window.lane, now)
        is_cut_short = window.items > most_items
        entries = window.cut(self.conditions.room(window, now), policy.max_bytes, most_items)
        if is_cut_short:  # the rest were due as well
            window.mark_due(reason)
        callers = 0
        quotas: tuple[Hashable, ...] = ()
        for entry in entries:
            for waiter in entry.waiters:
                waiter.entry = None
                callers += 1
            if entry.quotas:
                self._quotas.mark_sent(entry)
                quotas += entry.quotas
            self._forget(entry)
        window.waiting -= callers
        self._count_call(window, now)
        self.fair_queue.remove(window.flow, window, was_served=True)
        self._review(window, now)
        return Batch(
            window=window,
            started=now,
            quotas=quotas,
            entries=entries,
            callers=callers,
            reason=reason,
            hold=hold,
        )

    def _count_call(self, window: Window, now: float) -> None:
        window.in_flight += 1
        self.in_flight += window.mode is not _DIRECT
        self._limits.rate_limiters.spend(window.flow.credential, now)

    def _learn(self, batch: Batch, now: float) -> None:
        window, policy, seconds = batch.window, self.policy, now - batch.started
        if window.bursts.newest in batch.entries:
            window.bursts.newest = None
        if policy.works_on_one_batch:
            window.closed_loop.expect_back(now)
        window.closed_loop.leave(batch.callers)
        if not batch.was_answered:
            return
        needs_model = policy.target_latency or policy.rate_limit or policy.works_on_one_batch
        if needs_model and not window.is_apart:
            self.conditions.latency.note(len(batch.entries), seconds, now)
        if policy.adaptive and (window.is_apart or self.shapes.is_ready_for_sample(now)):
            self.shapes.note([entry.part.request for entry in batch.entries], seconds, now)

    def _set_alarm(self, sleeper: Window | Flow[Window], due: float) -> None:
        if due < sleeper.alarm:
            sleeper.alarm = due
            heapq.heappush(self._alarms, (due, next(self._order), sleeper))

    def _ring_alarms(self, now: float) -> None:
        while self._alarms and self._alarms[0][0] <= now:
            due, _, sleeper = heapq.heappop(self._alarms)
            if due == sleeper.alarm:
                sleeper.alarm = math.inf
                if isinstance(sleeper, Window):
                    self._changed[sleeper] = None
                else:
                    self.fair_queue.resume(sleeper)
