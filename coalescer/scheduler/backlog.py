"""All that waits: which entry a waiter is in, its quotas, and the calls that it will need."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

from coalescer.dialects.parts import Part
from coalescer.scheduler.conditions import Conditions
from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.limits.fair_queue import FairQueue
from coalescer.scheduler.limits.keyed_semaphore import KeyedSemaphore
from coalescer.scheduler.window import MODES_THAT_BATCH, Entry, QuotaKey, SendMode, Waiter, Window

_BATCH = SendMode.BATCH  # looking up an enum's member costs as much as a call


class Backlog:
    def __init__(self, conditions: Conditions, fair_queue: FairQueue[Window]) -> None:
        self.changed: dict[Window, None] = {}  # for the scheduler to review
        self.quotas: KeyedSemaphore[Entry] = KeyedSemaphore(conditions.policy.parts_per_quota)
        self._conditions = conditions
        self._fair_queue = fair_queue
        self._at_work = conditions.limits.at_work
        # These hold their places, but others fill the quota at the upstream: see `quota_key`.
        self._parked: dict[Entry, None] = {}

    def add(self, waiter: Waiter, window: Window, now: float) -> Entry:
        part, urgency = waiter.part, waiter.urgency
        waiter.arrived = now
        window.waiting += 1
        self.changed[window] = None
        merge_key = part.merge_key if window.mode in MODES_THAT_BATCH else None
        if merge_key is not None and (entry := window.reads.get(merge_key)):
            waiter.entry = entry
            entry.waiters.append(waiter)
            if urgency < entry.urgency:
                self._promote(entry, urgency)
            return entry
        entry = Entry(window, [waiter], part, waiter.size, urgency, waiter.deadline, now)
        waiter.entry = entry
        if merge_key is not None:
            window.reads[merge_key] = entry
        if part.quota is None or self._acquire_quotas(entry):
            self._enter(entry, now)
        return entry

    def add_group(self, steps: list[Waiter], window: Window, now: float) -> Entry:
        first, deadline = steps[0], min(step.deadline for step in steps)
        entry = Entry(window, steps, first.part, first.size, first.urgency, deadline, now)
        for step in steps:
            step.entry = entry
        window.waiting += len(steps)
        self.changed[window] = None
        if self._acquire_quotas(entry):
            self._enter(entry, now)
        return entry

    def remove(self, waiter: Waiter, now: float) -> None:
        entry, waiter.entry = waiter.entry, None
        assert entry is not None
        window = entry.window
        entry.waiters.remove(waiter)
        window.waiting -= 1
        if window.mode is _BATCH:
            window.closed_loop.leave(1, now)
        if entry.waiters:
            entry.deadline = min(each.deadline for each in entry.waiters)
            return
        if window.bursts.newest is entry:
            window.bursts.newest = None
        if entry in window.entries.items:
            window.withdraw(entry)
        self._forget(entry)
        if entry.quotas:
            self._parked.pop(entry, None)
            self._let_in(self.quotas.cancel(entry), now)

    def mark_sent(self, entries: list[Entry]) -> tuple[int, tuple[QuotaKey, ...]]:
        """For entries that were cut from their window. Gives their callers and their quotas."""
        callers = 0
        quotas: tuple[QuotaKey, ...] = ()
        for entry in entries:
            for waiter in entry.waiters:
                waiter.entry = None
                callers += 1
            if entry.quotas:
                self.quotas.mark_sent(entry)
                quotas += entry.quotas
                self._at_work.update(self._resources_of(entry))
            self._forget(entry)
        entries[0].window.waiting -= callers
        return callers, quotas

    def park_crowded(self, window: Window) -> bool:
        """Set aside those for whom the upstream has no room. Says whether there were any."""
        places, before = self._conditions.policy.parts_per_quota, len(self._parked)
        if not self._at_work:
            return False
        taken: defaultdict[Hashable, int] = defaultdict(int)
        for entry in window.entries.in_order(self._conditions.most_room(window)):
            resources = self._resources_of(entry)
            if any(self._at_work[each] + taken[each] >= places for each in resources):
                window.withdraw(entry)
                self._parked[entry] = None
            else:
                for each in resources:
                    taken[each] += 1
        return len(self._parked) > before

    def unpark(self, now: float) -> None:
        places = self._conditions.policy.parts_per_quota
        for entry in [*self._parked]:
            if all(self._at_work[each] < places for each in self._resources_of(entry)):
                del self._parked[entry]
                self._let_in([entry], now)

    def acquire_unused_quota(self, key: QuotaKey) -> bool:
        """Take a place, as for a request that has been sent, if nobody else wants one."""
        if self._at_work[key.resource] or not self.quotas.acquire_if_unused(key):
            return False
        self._at_work[key.resource] += 1
        return True

    def release_quota(self, key: QuotaKey, now: float) -> None:
        self._at_work[key.resource] -= 1
        if not self._at_work[key.resource]:
            del self._at_work[key.resource]
        self._let_in(self.quotas.release(key), now)
        self.unpark(now)

    def quota_key(self, part: Part, window: Window) -> QuotaKey:
        """A credential that has to wait must not hold places that others could use.

        So where one can be made to wait alone, each has places of its own in the windows. What is
        at work upstream is counted for them all, and across a reload.
        """
        policy = self._conditions.policy
        waits_alone = policy.may_pause or (policy.rate_limit and not policy.shares_rate_limit)
        return QuotaKey(part.quota, window.flow.credential if waits_alone else None)

    @staticmethod
    def _resources_of(entry: Entry) -> list[Hashable]:
        return [key.resource for key in entry.quotas]

    def _acquire_quotas(self, entry: Entry) -> bool:
        parts = (waiter.part for waiter in entry.waiters if waiter.part.quota is not None)
        entry.quotas = tuple(sorted({self.quota_key(p, entry.window) for p in parts}, key=hash))
        if self.quotas.acquire(entry):
            return True
        for holder in self.quotas.ahead_of(entry):  # it waits for them, so they go now
            holder.window.mark_due(FlushReason.QUOTA)
            self.changed[holder.window] = None
        return False

    def _let_in(self, entries: Iterable[Entry], now: float) -> None:
        """These have waited for their quota, so their windows wait no longer to fill."""
        for entry in entries:
            self._enter(entry, now)
            entry.window.mark_due(FlushReason.QUOTA, Hold.QUOTA)
            self.changed[entry.window] = None

    def _enter(self, entry: Entry, now: float) -> None:
        window, policy = entry.window, self._conditions.policy
        window.enter(entry)
        # Counting is not cheap, so it is left out where the last call plainly has room.
        has_room = len(window.entries.items) <= window.needed_calls * policy.max_parts
        if entry.needs_call or (has_room and window.mode is _BATCH and not policy.rate_limit):
            return
        if not window.needed_calls or self._conditions.load_of(window, now) > window.needed_calls:
            entry.needs_call = True
            window.needed_calls += 1
            self._fair_queue.add_needed_calls(window.flow, entry.urgency, 1)

    def _promote(self, entry: Entry, urgency: int) -> None:
        window = entry.window
        if entry.needs_call:
            self._fair_queue.add_needed_calls(window.flow, entry.urgency, -1)
            self._fair_queue.add_needed_calls(window.flow, urgency, 1)
        entry.urgency = urgency
        if entry in window.entries.items:
            window.entries.promote(entry, urgency)
        else:
            self.quotas.promote(entry)

    def _forget(self, entry: Entry) -> None:
        window = entry.window
        if (key := entry.part.merge_key) is not None and window.reads.get(key) is entry:
            del window.reads[key]
        if entry.needs_call:
            window.needed_calls -= 1
            self._fair_queue.add_needed_calls(window.flow, entry.urgency, -1)
