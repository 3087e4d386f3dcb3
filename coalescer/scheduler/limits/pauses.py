"""The lanes that the upstream has told to wait."""

import math
from collections import OrderedDict

from coalescer.dialects.parts import Lane

_MOST_PAUSES = 10_000


class Pauses:
    def __init__(self) -> None:
        # By the lane's hash, so that no credential is kept. A clash costs only a wait.
        self._until: OrderedDict[int, float] = OrderedDict()

    def add(self, lane: Lane, until: float) -> None:
        """`lane` may be a family of lanes."""
        self._until[hash(lane)] = max(until, self._until.pop(hash(lane), until))
        if len(self._until) > _MOST_PAUSES:
            self._until.popitem(last=False)

    def until(self, lane: Lane, now: float) -> float:
        """When the lane's pause ends. That is in the past if it has none."""
        pauses = self._until
        while pauses and next(iter(pauses.values())) <= now:
            pauses.popitem(last=False)
        if not pauses:
            return -math.inf
        return max(pauses.get(hash(each), -math.inf) for each in (lane, lane.family))

    def clear(self) -> None:
        self._until.clear()
