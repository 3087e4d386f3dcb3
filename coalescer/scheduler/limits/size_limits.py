"""The batch sizes that a server has refused, so that later batches stay below them."""

import math
from collections import OrderedDict

from coalescer.dialects.parts import Lane

_LASTS_SECONDS = 3600.0  # then one batch finds out whether the limit has been raised
_MOST_LANES = 4096


class SizeLimits:
    """By lane, since a limit may depend on the credential's plan."""

    def __init__(self) -> None:
        # By the lane's hash, so as to keep no credential: when it lapses, and the most items.
        self.by_lane: OrderedDict[int, tuple[float, int]] = OrderedDict()

    def lower(self, lane: Lane, items: int, now: float) -> None:
        items = int(min(items, self.most_items(lane, now)))
        self.by_lane.pop(hash(lane), None)
        self.by_lane[hash(lane)] = now + _LASTS_SECONDS, items
        if len(self.by_lane) > _MOST_LANES:
            self.by_lane.popitem(last=False)

    def most_items(self, lane: Lane, now: float) -> float:
        until, items = self.by_lane.get(hash(lane), (now, 0))
        return items if now < until else math.inf
