"""The batch sizes that a server has refused, so that later batches stay below them."""

import math
from collections import OrderedDict
from typing import NamedTuple

from coalescer.dialects.parts import Lane

_LASTS_SECONDS = 3600.0  # then one batch finds out whether the limit has been raised
_MOST_LANES = 4096


class _Limit(NamedTuple):
    until: float
    items: int
    cause: int  # a fingerprint of the refusal that it was learned from


class SizeLimits:
    """By lane, since a limit may depend on the credential's plan."""

    def __init__(self) -> None:
        # By the lane's hash, so as to keep no credential.
        self.by_lane: OrderedDict[int, _Limit] = OrderedDict()

    def lower(self, lane: Lane, items: int, cause: int, now: float) -> None:
        items = int(min(items, self.most_items(lane, now)))
        self.by_lane.pop(hash(lane), None)
        self.by_lane[hash(lane)] = _Limit(now + _LASTS_SECONDS, items, cause)
        if len(self.by_lane) > _MOST_LANES:
            self.by_lane.popitem(last=False)

    def lift(self, lane: Lane, cause: int) -> None:
        """Call when this refusal has proved to be for one request, and not for a batch's size."""
        if (limit := self.by_lane.get(hash(lane))) and limit.cause == cause:
            del self.by_lane[hash(lane)]

    def most_items(self, lane: Lane, now: float) -> float:
        limit = self.by_lane.get(hash(lane))
        return limit.items if limit and now < limit.until else math.inf
