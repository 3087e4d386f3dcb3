"""The times at which a window, or a flow that was set aside, is to be looked at again."""

import heapq
import itertools
import math
from collections.abc import Iterator

from coalescer.scheduler.limits.fair_queue import Flow
from coalescer.scheduler.window import Window

Sleeper = Window | Flow[Window]


class Alarms:
    """Only a sleeper's earliest alarm rings. The others stay in the heap until their time."""

    def __init__(self) -> None:
        self.soonest = math.inf
        self._heap: list[tuple[float, int, Sleeper]] = []
        self._order = itertools.count()

    def set(self, sleeper: Sleeper, due: float) -> None:
        if due < sleeper.alarm:
            sleeper.alarm = due
            heapq.heappush(self._heap, (due, next(self._order), sleeper))
            self.soonest = self._heap[0][0]

    def ring(self, now: float) -> Iterator[Sleeper]:
        while self.soonest <= now:
            due, _, sleeper = heapq.heappop(self._heap)
            self.soonest = self._heap[0][0] if self._heap else math.inf
            if due == sleeper.alarm:
                sleeper.alarm = math.inf
                yield sleeper
