"""Telling when a 429 may be for how much a batch holds, so that a smaller one could pass."""

from collections import OrderedDict

from coalescer.dialects.common import limit_errors
from coalescer.dialects.parts import Lane
from coalescer.messages import Response

_MEMORY_SECONDS = 120.0  # two periods of the usual quota
_MOST_LANES = 4096


class OversizeDetector:
    """A quota of tokens refuses any call that is larger than what is left.

    Callers retry together and are joined again, so without this none of them would ever pass. But
    under a quota of calls, smaller calls do harm. So unless the 429 names its quota, it takes a
    second one in the lane.
    """

    def __init__(self) -> None:
        self._last_throttled: OrderedDict[int, float] = OrderedDict()  # by the lane's hash

    def suspects(self, lane: Lane, reply: Response, now: float) -> bool:
        """Note a 429 for a whole batch, and say whether to try smaller calls."""
        last = self._last_throttled.pop(hash(lane), None)
        self._last_throttled[hash(lane)] = now
        if len(self._last_throttled) > _MOST_LANES:
            self._last_throttled.popitem(last=False)
        said = limit_errors.counts_volume(limit_errors.text_of(reply.body))
        return last is not None and now - last < _MEMORY_SECONDS if said is None else said
