"""Whom the upstream has told to wait."""

import math
from collections import OrderedDict

_MOST_PAUSES = 10_000


class Pauses:
    """By the hash of a lane or of a credential, so that none is kept. A clash costs only a wait."""

    def __init__(self) -> None:
        self.by_key: OrderedDict[int, float] = OrderedDict()

    def add(self, key: int, until: float) -> None:
        self.by_key[key] = max(until, self.by_key.pop(key, until))
        if len(self.by_key) > _MOST_PAUSES:
            self.by_key.popitem(last=False)

    def until(self, keys: tuple[int, ...], now: float) -> float:
        """When the last of their pauses ends. That is in the past if they have none."""
        pauses = self.by_key
        while pauses and next(iter(pauses.values())) <= now:
            pauses.popitem(last=False)
        return max(pauses.get(key, -math.inf) for key in keys)
