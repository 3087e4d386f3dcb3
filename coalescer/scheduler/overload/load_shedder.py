"""Refuses those who could not be answered in time, so that overload costs only the excess.

Without it, each request would wait until its time was nearly gone and then be sent. The upstream
would do all the work, and every caller would get a timeout with its outcome unknown.

There are two checks. A newcomer is refused if the forecast puts its turn too late. And since a
forecast can be wrong, nobody is sent who has less time left than a call takes.
"""

from typing import NamedTuple

from coalescer.scheduler.backlog import Backlog
from coalescer.scheduler.conditions import Conditions
from coalescer.scheduler.labels import Hold
from coalescer.scheduler.overload.forecast import Forecast
from coalescer.scheduler.window import Entry, SendMode, Waiter, Window

_LIMITS_ON_CALLS = (Hold.RATE_LIMIT, Hold.THROTTLED)


class Refused(NamedTuple):
    """Waiters that have been taken out of the queue, unsent."""

    waiters: list[Waiter]
    hold: Hold
    retry_after: float


class LoadShedder:
    def __init__(self, conditions: Conditions, backlog: Backlog, forecast: Forecast) -> None:
        self.refused: list[Refused] = []
        self._conditions = conditions
        self._backlog = backlog
        self._forecast = forecast

    def admit(self, entry: Entry, now: float) -> None:
        """Check a new entry, and those whom its urgency has put further back."""
        window = entry.window
        # With a margin, so that few who are let in have to be refused after all their wait.
        is_refused = self._refuse_if_turn_is_late(entry, now, self._conditions.margin)
        if window.entries.is_ranked and not is_refused:
            self.shed_newest(window, now)

    def shed_newest(self, window: Window, now: float) -> None:
        """When the queue has become too long, those who have waited least make room."""
        while window.entries.items and self._refuse_if_turn_is_late(window.entries.last(), now):
            pass

    def shed_late(self, window: Window, start: float, now: float) -> bool:
        """Refuse those for whom a call at `start` would end too late. Says whether there were any.

        A stop waits out no pause, so then all who are paused are late.
        """
        conditions, before = self._conditions, len(self.refused)
        is_hopeless = conditions.is_draining and conditions.paused_until(window, now) > now
        if not is_hopeless and window.soonest_deadline - start >= conditions.most_needed:
            return False
        room, entries = conditions.room(window, now), window.entries.items
        if not is_hopeless and (
            window.soonest_deadline - start >= conditions.needed(window, min(room, len(entries)))
        ):
            return False
        hold = self._forecast.hold_of(window, now)
        # The oldest first, as a batch without them may be quick enough for the rest.
        for entry in sorted(entries, key=lambda each: each.deadline):
            end = start + conditions.needed(window, min(room, len(entries)))
            if entry.deadline >= end and not is_hopeless:
                break
            is_whole = is_hopeless or window.mode is SendMode.GROUP
            late = [each for each in entry.waiters if is_whole or each.deadline < end]
            self._refuse(late, hold, self._retry_after(entry, hold, now), now)
        window.note_deadlines()
        return len(self.refused) > before

    def refusal_at_deadline(self, waiter: Waiter, now: float) -> Refused | None:
        """If it was a throttle or the rate limit that kept it unsent."""
        if (entry := waiter.entry) is None:
            return None
        hold = self._forecast.hold_of(entry.window, now)
        is_for_calls = hold in _LIMITS_ON_CALLS
        return (
            Refused([waiter], hold, self._retry_after(entry, hold, now)) if is_for_calls else None
        )

    def _refuse_if_turn_is_late(self, entry: Entry, now: float, margin: float = 0) -> bool:
        conditions, window = self._conditions, entry.window
        time, hold = self._forecast.turn_of(entry, now)
        if time <= now:
            return False
        parts = min(conditions.most_room(window), conditions.policy.max_parts, window.waiting)
        excess = time + conditions.needed(window, parts) + margin - entry.deadline
        if excess <= 0:
            return False
        is_for_calls = hold in _LIMITS_ON_CALLS
        self._refuse([*entry.waiters], hold, time - now if is_for_calls else excess, now)
        return True

    def _retry_after(self, entry: Entry, hold: Hold, now: float) -> float:
        if hold is Hold.THROTTLED:
            return self._conditions.paused_until(entry.window, now) - now
        return self._forecast.turn_of(entry, now).time - now if hold is Hold.RATE_LIMIT else 0.0

    def _refuse(self, waiters: list[Waiter], hold: Hold, retry_after: float, now: float) -> None:
        for waiter in waiters:
            self._backlog.remove(waiter, now)
        self.refused.append(Refused(waiters, hold, retry_after))
