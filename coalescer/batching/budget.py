"""Counting upstream calls against a rate, for one credential or for a whole target."""

import math
from collections import OrderedDict, deque

from coalescer.schema.values import Rate

_MOST_BUDGETS = 10_000
# Calls reach the upstream after uneven delays, so ours must be a little more than a period apart.
_MARGIN, _LEAST_MARGIN, _MOST_MARGIN = 0.025, 0.05, 1.0
# A pace lets this share of a period's calls go at once, and spreads the rest.
_BURST = 0.05
# Calls that a pace may not hold are made up for, but only for so long.
_MOST_DEBT_SECONDS = 5.0


class Budget:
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

    def free_at(self, now: float, ahead: int = 0) -> float:
        """The soonest that the limit allows a call, after `ahead` others."""
        used = self.used(now)
        short = ahead - (self._size - used)
        if short < 0:
            return now
        periods, place = divmod(short, self._size)
        return (self._sent[place] if place < used else now) + (periods + 1) * self._period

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


class Budgets:
    """By the credential's hash, so as to keep no credential."""

    def __init__(self) -> None:
        self._budgets: OrderedDict[int, Budget] = OrderedDict()  # the longest unused first

    def get(self, key: int, rate: Rate) -> Budget:
        return self._budgets.get(key) or Budget(rate)

    def spend(self, key: int, budget: Budget, now: float) -> None:
        budget.spend(now)
        budgets = self._budgets
        budgets[key] = budget
        budgets.move_to_end(key)
        while len(budgets) > _MOST_BUDGETS or not next(iter(budgets.values())).used(now):
            budgets.popitem(last=False)

    def change_rate(self, rate: Rate) -> None:
        for budget in self._budgets.values():
            budget.change_rate(rate)

    def busiest_share(self, now: float) -> float:
        return max((budget.share_used(now) for budget in self._budgets.values()), default=0.0)
