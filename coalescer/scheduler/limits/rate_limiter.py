"""Counting upstream calls, or the items in them, against a rate."""

import contextlib
import itertools
import math
from collections import deque
from typing import Protocol, cast

from coalescer.schema.values import Rate

# Calls reach the upstream after uneven delays, so ours must be a little more than a period apart.
_MARGIN, _LEAST_MARGIN, _MOST_MARGIN = 0.025, 0.05, 1.0
# A pace lets this share of a period's calls go at once, and spreads the rest.
_BURST = 0.05
# A pace never holds a full window. Later windows make up for those calls, by this much at most.
_MOST_DEBT_SECONDS = 5.0


class Log(Protocol):
    """The times of calls, the oldest first."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> float: ...

    def popleft(self) -> object: ...


class RateLimiter:
    """A sliding-window log for `rate_limit`, and beside it a leaky bucket for a dialect's pace."""

    __slots__ = ("_paced", "_period", "_sent", "_size", "margin")

    def __init__(self, rate: Rate) -> None:
        self._sent: Log = deque[float]()
        self._paced = -math.inf  # when the calls so far would all have gone at the even pace
        self.change_rate(rate)

    def change_rate(self, rate: Rate) -> None:
        self._size = rate.calls
        self.margin = min(max(rate.seconds * _MARGIN, _LEAST_MARGIN), _MOST_MARGIN)
        self._period = rate.seconds + self.margin
        self._sent = deque(self._own_log, rate.calls)

    @property
    def size(self) -> int:
        return self._size

    @property
    def _own_log(self) -> deque[float]:
        return cast("deque[float]", self._sent)

    def book(self, now: float, fewest: int, most: int, gap: float, longest_wait: float) -> float:
        """When a call that this count allows may go. A count in the process needs no booking."""
        return now

    def spend(self, now: float, count: int = 1) -> None:
        self._own_log.extend(itertools.repeat(now, count))
        interval, burst = self._even_pace()
        self._paced = min(max(self._paced, now) + interval, now + burst + _MOST_DEBT_SECONDS)

    def give_back(self, sent: float, count: int) -> None:
        with contextlib.suppress(ValueError):  # it has aged out
            for _ in range(count):
                self._own_log.remove(sent)

    def is_idle(self, now: float) -> bool:
        return not self.used(now)

    def free(self, now: float) -> int:
        return self._size - self.used(now)

    def last_call(self) -> float:
        return self._sent[-1] if self._sent else -math.inf

    def used(self, now: float) -> int:
        sent = self._sent
        while sent and sent[0] + self._period <= now:
            sent.popleft()
        return len(sent)

    def share_used(self, now: float) -> float:
        return self.used(now) / self._size

    def is_scarce(self, now: float, wanted: int = 0) -> bool:
        return 2 * (self.used(now) + wanted) > self._size

    def free_at(self, now: float, ahead: int = 0, start: float = -math.inf) -> float:
        """The soonest that the limit allows a call, after `ahead` others that begin at `start`."""
        used = self.used(now)
        short = ahead - (self._size - used)
        start = max(start, now)
        if short < 0:
            return start
        periods, place = divmod(short, self._size)
        freed = self._sent[place] + self._period if place < used else start + self._period
        return max(freed, start) + periods * self._period

    def spread(self, now: float) -> tuple[float, float]:
        """The last call's time, and the interval at which the calls that are left would last.

        Spending them faster would end in a stall, until old calls have aged out of the period.
        """
        used = self.used(now)
        free, last = self._size - used, self._sent[-1]
        places = {(used - 1) * eighth // 8 for eighth in range(9)}
        return last, max((self._sent[at] + self._period - last) / (free + at + 1) for at in places)

    def paced_at(self) -> float:
        """When the next call would keep to the even pace."""
        return self._paced - self._even_pace()[1]

    def _even_pace(self) -> tuple[float, float]:
        """The seconds between calls, and how far ahead of that pace calls may run."""
        interval = self._period / (self._size * (1 - _BURST))
        return interval, interval * self._size * _BURST
