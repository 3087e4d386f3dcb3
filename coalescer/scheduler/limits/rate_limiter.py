"""Counting upstream calls against a rate, for each credential or for a whole target."""

import math
from collections import OrderedDict, deque

from coalescer.schema.values import Rate

_MOST_LIMITERS = 10_000
# Calls reach the upstream after uneven delays, so ours must be a little more than a period apart.
_MARGIN, _LEAST_MARGIN, _MOST_MARGIN = 0.025, 0.05, 1.0
# A pace lets this share of a period's calls go at once, and spreads the rest.
_BURST = 0.05
# A pace never holds a full window. Later windows make up for those calls, by this much at most.
_MOST_DEBT_SECONDS = 5.0


class RateLimiter:
    """A sliding-window log for `rate_limit`, and beside it a leaky bucket for a dialect's pace."""

    __slots__ = ("_paced", "_period", "_sent", "_size")

    def __init__(self, rate: Rate) -> None:
        self._sent: deque[float] = deque()
        self._paced = -math.inf  # when the calls so far would all have gone at the even pace
        self.change_rate(rate)

    def change_rate(self, rate: Rate) -> None:
        self._size = rate.calls
        self._period = rate.seconds + min(max(rate.seconds * _MARGIN, _LEAST_MARGIN), _MOST_MARGIN)
        self._sent = deque(self._sent, rate.calls)

    def spend(self, now: float) -> None:
        self._sent.append(now)
        interval, burst = self._even_pace()
        self._paced = min(max(self._paced, now) + interval, now + burst + _MOST_DEBT_SECONDS)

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


class RateLimiters:
    """One target's limiters. A credential is known only by its hash, so that none is kept."""

    def __init__(self) -> None:
        self._rate: Rate | None = None
        self._is_shared = False
        self._limiters: OrderedDict[int, RateLimiter] = OrderedDict()  # the longest unused first

    def configure(self, rate: Rate | None, *, is_shared: bool) -> None:
        """Calls that were made go on counting, if they are counted in the same way."""
        if rate is None or is_shared != self._is_shared:
            self._limiters.clear()
        elif rate != self._rate:
            for limiter in self._limiters.values():
                limiter.change_rate(rate)
        self._rate, self._is_shared = rate, is_shared

    def of(self, credential: int) -> RateLimiter | None:
        """None if there is no limit."""
        if self._rate is None:
            return None
        return self._limiters.get(0 if self._is_shared else credential) or RateLimiter(self._rate)

    def spend(self, credential: int, now: float) -> None:
        if (limiter := self.of(credential)) is None:
            return
        limiter.spend(now)
        limiters, key = self._limiters, 0 if self._is_shared else credential
        limiters[key] = limiter
        limiters.move_to_end(key)
        while len(limiters) > _MOST_LIMITERS or not next(iter(limiters.values())).used(now):
            limiters.popitem(last=False)

    def busiest_share(self, now: float) -> float:
        return max((limiter.share_used(now) for limiter in self._limiters.values()), default=0.0)
