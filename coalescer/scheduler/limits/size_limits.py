"""The batch sizes that a server has refused, so that later batches stay below them."""

import math
from collections import OrderedDict
from typing import NamedTuple

from coalescer.dialects.parts import Lane

_LASTS_SECONDS = 3600.0  # then one batch finds out whether the limit has been raised
_MOST_LANES = 4096


class SizeLimit(NamedTuple):
    max_items: float = math.inf
    max_bytes: float = math.inf
    until: float = math.inf


_NO_LIMIT = SizeLimit()


class SizeLimits:
    """By lane, since a limit may depend on the credential's plan."""

    def __init__(self) -> None:
        # By the lane's hash, so as to keep no credential.
        self._by_lane: OrderedDict[int, SizeLimit] = OrderedDict()

    def lower(self, lane: Lane, items: float, size: float, now: float) -> None:
        if min(items, size) == math.inf:
            return
        old = self.of(lane, now)
        self.lift(lane)
        limit = SizeLimit(min(items, old.max_items), min(size, old.max_bytes), now + _LASTS_SECONDS)
        self._by_lane[hash(lane)] = limit
        if len(self._by_lane) > _MOST_LANES:
            self._by_lane.popitem(last=False)

    def lift(self, lane: Lane) -> None:
        self._by_lane.pop(hash(lane), None)

    def of(self, lane: Lane, now: float) -> SizeLimit:
        limit = self._by_lane.get(hash(lane), _NO_LIMIT)
        return limit if now < limit.until else _NO_LIMIT
