"""Finds the rate of calls that a service takes, from nothing but its 429s.

A 429 sets the pace to three quarters of the rate at which calls were lately accepted. The time for
which they were refused counts in that rate, so a burst and the long refusal after it average out to
the quota. A run of 429s is one cut, however long it lasts. Then the pace grows by

    exp(t / 2T + (t / T)^3)

which creeps back to where it was in under half of `T`, and then rises so fast that a stray 429 is
soon forgotten. `T` is 50 s, or more where refusals last long, as that shows a long period.
"""

import math
from collections import OrderedDict, deque

_CUT = 0.75
_CALLS_REMEMBERED = 4096
_SHORTEST_SPAN = 2.0  # of the calls that a rate is measured over
# Having had no call accepted says little, if others have just used up the quota.
_LOWEST_MEASURED, _LOWEST_RATE = 2.0, 0.2
_LEAST_T, _MOST_T, _T_PER_REFUSED_SECOND = 50.0, 1200.0, 4
_FORGOTTEN_AT = 1.5  # of `T`, when the pace has grown sixtyfold
_MEASURE_EVERY_SECONDS = 0.1
_MOST_DEBT_SECONDS = 0.75
_MANY_REFUSALS, _RECENT_SECONDS = 5, 2.0
_DISMISSED_SECONDS = 120.0
_MOST_PACES = 1024


class Pace:
    def __init__(self) -> None:
        self.found = math.inf  # calls a second, at the last cut
        self.next_call = -math.inf
        self.cut_at = -math.inf
        self.is_refused = False  # no call has been accepted since the last cut
        self._ceiling = math.inf  # the rate when this run of refusals began
        self._run_began = -math.inf
        self._t = _LEAST_T
        self._refusals: deque[float] = deque(maxlen=_MANY_REFUSALS)

    def rate(self, now: float) -> float:
        age = min(max(now - self.cut_at, 0) / self._t, _FORGOTTEN_AT)
        return self.found * math.exp(age / 2 + age**3)

    def is_forgotten(self, now: float) -> bool:
        return now - self.cut_at > _FORGOTTEN_AT * self._t

    def is_often_refused(self, now: float) -> bool:
        return len(self._refusals) == _MANY_REFUSALS and now - self._refusals[0] < _RECENT_SECONDS

    def longest_hold(self, now: float) -> float:
        return max(1 / self.rate(now), _MOST_DEBT_SECONDS)

    def spend(self, now: float) -> None:
        """Calls that it does not hold make the next ones wait longer, up to a point."""
        paced = max(self.next_call, now) + 1 / self.rate(now)
        self.next_call = min(paced, now + self.longest_hold(now))

    def note_refusal(self, sent: float, now: float) -> None:
        self._refusals.append(now)
        if not self.is_refused and sent > self._run_began:
            self.is_refused, self._ceiling, self._run_began = True, self.rate(now), now

    def cut(self, accepted_rate: float, wait: float, now: float) -> None:
        rate = _CUT * min(self._ceiling, max(accepted_rate, _LOWEST_MEASURED))
        self.found, self.cut_at = max(rate, _LOWEST_RATE), now
        refused_for = now + wait - self._run_began
        self._t = min(max(self._t, _T_PER_REFUSED_SECOND * refused_for), _MOST_T)
        self.next_call = max(self.next_call, now)


class LearnedPaces:
    """One target's. There is a pace only where there has been a 429."""

    def __init__(self) -> None:
        self.by_key: OrderedDict[int, Pace] = OrderedDict()
        self._accepted: deque[tuple[float, int]] = deque(maxlen=_CALLS_REMEMBERED)
        self._dismissed_until = -math.inf

    def of(self, key: int, now: float) -> Pace | None:
        if (pace := self.by_key.get(key)) and pace.is_forgotten(now):
            del self.by_key[key]
            return None
        return pace

    def note_accepted(self, key: int, sent: float) -> None:
        self._accepted.append((sent, key))
        if self.by_key and (pace := self.by_key.get(key)) and sent > pace.cut_at:
            pace.is_refused = False

    def note_refusal(self, key: int, sent: float, wait: float, now: float) -> None:
        """`wait` is what the 429 asked for, if it said."""
        if now < self._dismissed_until:
            return
        pace = self.by_key[key] = self.of(key, now) or Pace()
        self.by_key.move_to_end(key)
        if len(self.by_key) > _MOST_PACES:
            self.by_key.popitem(last=False)
        pace.note_refusal(sent, now)
        if pace.is_refused and now - pace.cut_at >= _MEASURE_EVERY_SECONDS:
            pace.cut(self._accepted_rate(key, now + wait), wait, now)

    def dismiss(self, now: float) -> None:
        """Call when the quota has proved to count what calls hold, so that fewer do not help."""
        self.by_key.clear()
        self._dismissed_until = now + _DISMISSED_SECONDS

    def slowest(self, now: float) -> float:
        """The lowest rate that was found, or 0."""
        paces = (pace for pace in self.by_key.values() if not pace.is_forgotten(now))
        return min((pace.found for pace in paces), default=0.0)

    def _accepted_rate(self, key: int, end: float) -> float:
        """The highest over any span up to `end`, which leaves out a quiet time before a burst."""
        times = [time for time, each in reversed(self._accepted) if each == key]
        rates = (count / max(end - time, _SHORTEST_SPAN) for count, time in enumerate(times, 1))
        return max(rates, default=0.0)
