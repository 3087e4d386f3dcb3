"""When the limits will let a waiting entry go.

Where it cannot know, it errs on the early side. A forecast that is too early costs a late refusal,
but one that is too late refuses a request that would have been served.
"""

import math
from typing import NamedTuple

from coalescer.scheduler.backlog import Backlog
from coalescer.scheduler.conditions import Conditions
from coalescer.scheduler.labels import Hold
from coalescer.scheduler.limits.fair_queue import FairQueue
from coalescer.scheduler.window import Entry, SendMode, Window

_ROUNDING = 1e-9
_ROUNDS_OF_SLOTS = 4  # that single calls may take, before one batch is better


class Turn(NamedTuple):
    time: float
    hold: Hold  # the limit that decides it


class Forecast:
    def __init__(
        self, conditions: Conditions, fair_queue: FairQueue[Window], backlog: Backlog
    ) -> None:
        self._conditions = conditions
        self._limits = conditions.limits
        self._fair_queue = fair_queue
        self._quotas = backlog.quotas

    def turn_of(self, entry: Entry, now: float) -> Turn:
        """The entry is taken to be the newest of its urgency."""
        window, policy, slots = entry.window, self._conditions.policy, self._limits.slots
        turn = Turn(now, Hold.SLOT)
        if (paused_until := self._conditions.paused_until(window, now)) > now:
            turn = Turn(paused_until, Hold.THROTTLED)
        start, rounds = turn.time, self._quotas.rounds_ahead_of(entry)
        load = self._conditions.load_of(window, now) * self._share_up_to(entry)
        own_calls = max(math.ceil(load - _ROUNDING), rounds + 1)
        turns = [turn]
        if policy.rate_limit and (limiter := self._conditions.limiter_of(window)):
            ahead = self._fair_queue.calls_ahead(
                window.flow,
                entry.urgency,
                own_calls,
                window.needed_calls,
                of_all_flows=policy.shares_rate_limit,
            )
            if policy.counts_items:  # other windows' calls are taken to hold one item each
                items = math.ceil(window.items * self._share_up_to(entry)) - entry.items
                ahead += max(items, 0) + self._conditions.cost_of(entry, limiter) - own_calls
            turns.append(Turn(limiter.free_at(now, ahead, start), Hold.RATE_LIMIT))
        if window.mode is not SendMode.DIRECT:
            ahead = self._fair_queue.due_calls_ahead(
                window.flow, window, entry.urgency, own_calls, window.needed_calls
            )
            turns.append(Turn(slots.free_at(now, ahead), Hold.SLOT))
        if rounds:
            turns.append(Turn(start + rounds * slots.shortest_hold(now), Hold.QUOTA))
        return max(turns, key=lambda each: each.time)

    def are_scarce(self, calls: int, window: Window, now: float) -> bool:
        """Whether so many further calls would make others wait."""
        policy, limiter = self._conditions.policy, self._conditions.limiter_of(window)
        if policy.rate_limit and limiter and limiter.is_scarce(now, calls):
            return True
        if self._conditions.learned_pace_of(window, now):
            return True
        return self._fair_queue.needed + calls > _ROUNDS_OF_SLOTS * policy.max_in_flight

    def hold_of(self, window: Window, now: float) -> Hold:
        """What has most likely kept a window's callers waiting."""
        if self._conditions.paused_until(window, now) > now:
            return Hold.THROTTLED
        if window.blocked_by is Hold.RATE_LIMIT or self._conditions.is_scarce(window, now):
            return Hold.RATE_LIMIT
        return Hold.QUOTA if window.hold is Hold.QUOTA or not window.entries.items else Hold.SLOT

    @staticmethod
    def _share_up_to(entry: Entry) -> float:
        """The share of its window that it and those ahead of it make up."""
        entries = entry.window.entries
        return entries.count_up_to(entry.urgency) / max(len(entries.items), 1)
