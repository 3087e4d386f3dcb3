"""Every queue decision for one target. Synchronous, no I/O, and the time is an argument.

A window that is due needs leave to go: a slot, a call from its budget, and no pause on its lane.
It keeps filling until it has all three.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Hashable, Iterable

from coalescer.batching.accounts import Account, Accounts
from coalescer.batching.caller import Caller
from coalescer.batching.lanes import Lanes
from coalescer.batching.policy import Policy
from coalescer.batching.quotas import Quotas
from coalescer.batching.shapes import Shapes, shape_of
from coalescer.batching.size_limits import SizeLimits
from coalescer.batching.timing import Timing
from coalescer.batching.window import Batch, FlushReason, Hold, Kind, Window
from coalescer.dialects.parts import Part
from coalescer.messages import Request

_OPEN = Kind.OPEN


class Scheduler:
    """Callers go in by `add`. Batches come out of `take`, and each must be given to `finish`."""

    def __init__(self, policy: Policy, credential_of: Callable[[Request], Hashable]) -> None:
        self.policy = policy
        self.in_flight = 0  # slots in use
        self.shapes = Shapes(runs_parts_in_turn=policy.runs_parts_in_turn)
        self.timing = Timing(policy, self.shapes)
        self.accounts = Accounts(policy)
        self.lanes = Lanes(self.accounts, credential_of)
        self.size_limits = SizeLimits()
        self._quotas = Quotas(policy.parts_per_quota)
        self._changed: dict[Window, None] = {}  # to be reviewed by the next `take`
        self._alarms: list[tuple[float, int, Window | Account]] = []
        self._order = itertools.count()
        self._shared_leave_at = -math.inf  # while one budget holds everybody up
        self._slots_full_at = -math.inf

    def add(self, caller: Caller, now: float, kind: Kind = _OPEN) -> None:
        """Queue a caller; or a group, as its first step with the rest for `others`."""
        part, policy = caller.part, self.policy
        window = self.lanes.by_key.get(part.lane)
        if window is None or kind is not _OPEN or self.shapes.apart:
            window = self._window_for(caller, kind, now)
        caller.arrived, caller.window = caller.arrived or now, window
        window.waiting += 1
        self._changed[window] = None
        if kind is _OPEN:
            window.pace.arrive(caller, now, policy.max_wait)
            if part.merge_key is not None:
                lead = window.reads.setdefault(part.merge_key, caller)
                if lead is not caller and lead.urgency <= caller.urgency:
                    caller.lead, lead.others = lead, lead.others or []
                    lead.others.append(caller)
                    return
        if part.quota is not None or caller.others:
            keys = {self._quota_key(each.part, window) for each in caller.party()} - {None}
            caller.quotas, caller.permits = tuple(sorted(keys, key=hash)), 0
            if not self._quotas.acquire(caller):
                self._hurry(self._quotas.ahead_of(caller))
                return
        window.enter(caller)
        if policy.rate_limit:
            self._owe(window, caller, now)

    def leave_at(self, caller: Caller, now: float) -> float:
        """The soonest that a pause or the rate limit would let a queued caller go."""
        window = caller.window
        assert window is not None
        at = max(now, self.lanes.paused_until(window.lane, now))
        if self.policy.rate_limit and (budget := window.account.budget):
            ahead = self.accounts.calls_ahead(window.account, caller.urgency)
            at = max(at, budget.free_at(now, ahead))
        return at

    def remove(self, caller: Caller, now: float) -> None:
        """Withdraw a caller, unless it has been sent."""
        if (window := caller.window) is None:
            return
        caller.window, lead = None, caller.lead or caller
        window.waiting -= 1
        if window.kind is _OPEN:
            window.pace.leave(1)
            if window.pace.newest is caller:
                window.pace.newest = None
            if lead.others and caller is not lead:
                lead.others.remove(caller)
            # A lead that has left keeps its place for the identical reads behind it.
            if lead.window or lead.others:
                return
        if lead in window.line.items:
            window.withdraw(lead)
        self._strike_off(window, lead)
        if lead.quotas:
            self._admit(self._quotas.give_up(lead))
        self._review(window, now)
        self.lanes.close_if_empty(window, now)

    def take(self, now: float) -> list[Batch]:
        """The batches to send now."""
        while self._alarms and self._alarms[0][0] <= now:
            due, _, sleeper = heapq.heappop(self._alarms)
            if due == sleeper.alarm:
                sleeper.alarm = math.inf
                if isinstance(sleeper, Window):
                    self._changed[sleeper] = None
                else:
                    self.accounts.join_turns(sleeper)
        changed, self._changed = self._changed, {}
        for each in changed:
            self._review(each, now)
        self._shared_leave_at, batches = -math.inf, []
        while window := self._next_window():
            account = window.account
            if self.timing.fills_until(window, now) > now:  # another has just had the next call
                self._review(window, now)
                continue
            if (leave_at := self.timing.limit_allows_at(window, now)) <= now:
                batches.append(self._launch(window, now))
                continue
            account.limited_at = now
            if self.policy.one_budget:
                self._shared_leave_at = leave_at
                break
            self.accounts.leave_turns(account)
            self._set_alarm(account, leave_at)
        return batches

    def finish(self, batch: Batch, now: float, *, was_answered: bool = True) -> None:
        window = batch.window
        window.in_flight -= 1
        if window.kind is not Kind.DIRECT:
            if self.in_flight >= self.policy.max_in_flight:
                self._slots_full_at = now
            self.in_flight -= 1
        if window.kind is _OPEN:
            self._learn(batch, now, was_answered)
            if window.line.items:
                self._changed[window] = None
        for key in batch.quotas:
            self._admit(self._quotas.finish(key))
        self.lanes.close_if_empty(window, now)

    def next_take(self) -> float:
        """When `take` may next yield something, if no caller comes and nothing is finished."""
        if self._changed:
            return -math.inf
        alarm = self._alarms[0][0] if self._alarms else math.inf
        return min(alarm, self._shared_leave_at) if self._next_window() else alarm

    def take_spare(self, part: Part, now: float) -> Batch | None:
        """Leave for a call that nobody waits for, if it would be taken from nobody."""
        if 2 * self.in_flight >= self.policy.max_in_flight or self._next_window():
            return None
        window = self.lanes.window((part.lane, Kind.RESEND), part, Kind.RESEND, now)
        budget, quota = window.account.budget, self._quota_key(part, window)
        if (
            self.lanes.paused_until(part.lane, now) > now
            or (budget and (budget.is_scarce(now) or budget.paced_at() > now))
            or (quota is not None and not self._quotas.take_spare(quota))
        ):
            self.lanes.close_if_empty(window, now)
            return None
        self._spend(window, now)
        quotas = [] if quota is None else [quota]
        return Batch(window, [], FlushReason.IDLE, None, now, quotas=quotas)

    def pause(self, part: Part, until: float, now: float) -> list[Caller]:
        """Send nothing of this part's lane before `until`. Returns those who wait in it."""
        self.lanes.pause(part.lane, until)
        windows = self.lanes.windows_of(part.lane)
        for window in windows:
            self._review(window, now)
        return [caller for w in windows for lead in w.line.items for caller in lead.party()]

    def change_policy(self, policy: Policy) -> None:
        if policy == self.policy:
            return
        self.policy = self.timing.policy = policy
        self.accounts.change_policy(policy)
        if not policy.may_pause:
            self.lanes.pauses.clear()
        self._flush()

    def inherit(self, other: "Scheduler") -> None:
        """Take on the counts and pauses of the scheduler that this one replaces."""
        self.accounts.inherit(other.accounts)
        if self.policy.may_pause:
            self.lanes.pauses = other.lanes.pauses

    def wind_down(self) -> None:
        """The end is near, but requests still come, and a rate limit still needs them batched."""
        self.timing.is_winding_down = True
        self._flush()

    def drain(self) -> None:
        """From now on, hold nothing back just to fill it."""
        self.timing.is_draining = True
        self._changed.update(dict.fromkeys(self.lanes))
        for account in self.accounts:
            self.accounts.join_turns(account)

    def _flush(self) -> None:
        for window in self.lanes:
            window.ripen(FlushReason.DRAIN)
            self._changed[window] = None

    def _window_for(self, caller: Caller, kind: Kind, now: float) -> Window:
        part, lanes = caller.part, self.lanes
        if kind is Kind.DIRECT:
            return lanes.window((kind, lanes.credential_of(part.request)), part, kind, now)
        if kind is not _OPEN:
            apart = caller.cohort if kind is Kind.COHORT else kind
            return lanes.window((part.lane, apart), part, kind, now)
        if self.shapes.apart and (shape := shape_of(part.request)) in self.shapes.apart:
            window = lanes.window((part.lane, shape), part, kind, now)
            window.is_apart = True
            # A window more is calls more, and staying under the limit comes first.
            if not self.timing.is_scarce(window, now):
                return window
            lanes.close_if_empty(window, now)
        return lanes.window(part.lane, part, kind, now)

    def _review(self, window: Window, now: float) -> None:
        if not window.line.items:
            self.accounts.set_unready(window)
            return
        self.timing.review(window, now)
        if (paused_until := self.lanes.paused_until(window.lane, now)) > now:
            window.due, window.hold = paused_until, Hold.THROTTLED
        if window.due <= now:
            self.accounts.set_ready(window, now)
        else:
            self.accounts.set_unready(window)
            self._set_alarm(window, window.due)

    def _next_window(self) -> Window | None:
        return self.accounts.next_window(slot_is_free=self.in_flight < self.policy.max_in_flight)

    def _launch(self, window: Window, now: float) -> Batch:
        hold, opened = self._what_held(window), window.line.oldest().arrived
        was_patient = hold in (Hold.PACE, Hold.RATE_LIMIT) or (
            window.reason is FlushReason.TARGET_LATENCY
        )
        if was_patient and window.kind is _OPEN and now - opened > self.policy.max_wait:
            window.pace.note_hold(opened, now)
        reason = window.reason
        most_items = self.size_limits.most_items(window.lane, now)
        is_cut_short = window.items > most_items
        leads = window.cut(self.timing.room(window, now), self.policy.max_bytes, most_items)
        if is_cut_short:  # the rest were due as well
            window.ripen(reason)
        batch = Batch(window, leads, reason, hold, now)
        for lead in leads:
            batch.callers += lead.window is not None
            lead.window = None
            if lead.others and window.kind is _OPEN:
                batch.callers += len(lead.others)
                for other in lead.others:
                    other.window = None
            if lead.quotas:
                self._quotas.send(lead)
                batch.quotas += lead.quotas
            self._strike_off(window, lead)
        window.waiting -= batch.callers
        self._spend(window, now)
        self.accounts.set_unready(window, served=True)
        self._review(window, now)
        return batch

    def _what_held(self, window: Window) -> Hold | None:
        if window.hold:
            return window.hold
        if window.account.limited_at >= window.ready_since or (
            self.policy.one_budget and self.timing.is_scarce(window, window.ready_since)
        ):
            return Hold.RATE_LIMIT
        waited_for_slot = self._slots_full_at > window.ready_since
        return Hold.SLOT if waited_for_slot and window.kind is not Kind.DIRECT else None

    def _spend(self, window: Window, now: float) -> None:
        window.in_flight += 1
        self.in_flight += window.kind is not Kind.DIRECT
        self.accounts.spend(window.account, now)

    def _owe(self, window: Window, caller: Caller, now: float) -> None:
        """Count the call that this caller adds, if the window's others leave no room for it."""
        needed = window.calls_needed(
            self.timing.most_room(window),
            self.policy.max_bytes,
            self.size_limits.most_items(window.lane, now),
        )
        if needed > window.calls:
            caller.calls = 1
            window.calls += 1
            self.accounts.owe(window.account, caller.urgency, 1)

    def _strike_off(self, window: Window, lead: Caller) -> None:
        if (key := lead.part.merge_key) is not None and window.reads.get(key) is lead:
            del window.reads[key]
        if lead.calls:
            lead.calls = 0
            window.calls -= 1
            self.accounts.owe(window.account, lead.urgency, -1)

    def _quota_key(self, part: Part, window: Window) -> Hashable:
        policy = self.policy
        # A credential that has to wait must not sit on permits that the others could use.
        waits_alone = policy.may_pause or (policy.rate_limit and not policy.one_budget)
        return (
            (part.quota, window.account) if waits_alone and part.quota is not None else part.quota
        )

    def _hurry(self, holders: Iterable[Caller]) -> None:
        """Others wait for these callers' permits, so their windows must not linger."""
        for holder in holders:
            if window := _window_of(holder):
                window.ripen(FlushReason.QUOTA)
                self._changed[window] = None

    def _admit(self, callers: Iterable[Caller]) -> None:
        """These have waited for their permits, and wait no more for company."""
        for caller in callers:
            window = _window_of(caller)
            assert window is not None
            window.enter(caller)
            window.ripen(FlushReason.QUOTA, Hold.QUOTA)
            self._changed[window] = None

    def _learn(self, batch: Batch, now: float, was_answered: bool) -> None:
        window, policy, seconds = batch.window, self.policy, now - batch.started
        pace = window.pace
        if isinstance(pace.newest, Caller) and pace.newest.window is not window:
            lead = pace.newest.lead or pace.newest
            if lead in batch.leads:
                pace.newest = None
        if policy.works_on_one_batch:
            pace.expect_back(batch.callers, now)
        else:
            pace.leave(batch.callers)
        if not was_answered:
            return
        needs_speed = policy.target_latency or policy.rate_limit or policy.works_on_one_batch
        if needs_speed and not window.is_apart:
            self.timing.speed.note(len(batch.leads), seconds, now)
        if policy.adaptive and (window.is_apart or self.shapes.is_ready_for_sample(now)):
            self.shapes.note([lead.part.request for lead in batch.leads], seconds, now)

    def _set_alarm(self, sleeper: Window | Account, due: float) -> None:
        if due < sleeper.alarm:
            sleeper.alarm = due
            heapq.heappush(self._alarms, (due, next(self._order), sleeper))


def _window_of(lead: Caller) -> Window | None:
    return lead.window or (lead.others[0].window if lead.others else None)
