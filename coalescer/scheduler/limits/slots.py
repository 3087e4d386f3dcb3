"""The `max_in_flight` places for calls, and when the next ones will be free."""

from collections import deque
from collections.abc import Hashable

_CALLS_REMEMBERED, _FEWEST_CALLS = 15, 3
_MEMORY_SECONDS = 2.0  # with no call at work. An old slow spell must not have a new burst refused


class Slots:
    def __init__(self) -> None:
        self.size = 1
        self.held: dict[Hashable, float] = {}  # since when, the oldest first
        self._holds: deque[float] = deque(maxlen=_CALLS_REMEMBERED)  # in seconds
        self._last_release = 0.0

    def release(self, holder: Hashable, now: float) -> None:
        started = self.held.pop(holder)
        if started - self._last_release > _MEMORY_SECONDS:
            self._holds.clear()
        self._holds.append(now - started)
        self._last_release = now

    def free_at(self, now: float, ahead: int) -> float:
        """When a call will have a slot, after `ahead` others."""
        waits_for = ahead - max(self.size - len(self.held), 0)
        if waits_for < 0 or not (holds := self._recent_holds(now)):
            return now
        hold, starts = holds[len(holds) // 2], [*self.held.values()][-self.size :]
        rounds, place = divmod(waits_for, self.size)
        started = starts[place] if place < len(starts) else now
        return max(started + hold, now) + rounds * hold

    def shortest_hold(self, now: float) -> float:
        return min(self._recent_holds(now), default=0.0)

    def _recent_holds(self, now: float) -> list[float]:
        idle_until = next(iter(self.held.values()), now)
        is_stale = idle_until - self._last_release > _MEMORY_SECONDS
        return [] if is_stale or len(self._holds) < _FEWEST_CALLS else sorted(self._holds)
