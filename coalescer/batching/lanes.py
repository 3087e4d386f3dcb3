"""The windows that exist, by lane, and the little that is remembered of a lane between them."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator

from coalescer.batching.accounts import Accounts
from coalescer.batching.pace import Pace
from coalescer.batching.window import Kind, Window
from coalescer.dialects.parts import NO_LANE, Lane, Part
from coalescer.messages import Request

# An idle lane is dropped, as tokens rotate. Its pace is kept a little, for the next burst.
_PACE_MEMORY_SECONDS = 30.0
_PACE_MEMORY_LANES = 256
_MOST_PAUSES = 10_000


class Lanes:
    def __init__(self, accounts: Accounts, credential_of: Callable[[Request], Hashable]) -> None:
        self.credential_of = credential_of
        self.by_key: dict[Hashable, Window] = {}
        self._accounts = accounts
        self._by_lane: dict[Lane, list[Window]] = {}
        # By hash, so that no credential outlives its lane. A clash costs only tuning, or a wait.
        self._paces: OrderedDict[int, tuple[float, Pace]] = OrderedDict()
        self.pauses: OrderedDict[int, float] = OrderedDict()

    def __iter__(self) -> Iterator[Window]:
        return iter(self.by_key.values())

    def __len__(self) -> int:
        return len(self._by_lane)

    def __contains__(self, lane: Lane) -> bool:
        return lane in self._by_lane

    def windows_of(self, lane: Lane) -> list[Window]:
        return self._by_lane.get(lane, [])

    def window(self, key: Hashable, part: Part, kind: Kind, now: float) -> Window:
        if (window := self.by_key.get(key)) is not None:
            return window
        idle_since, pace = self._paces.pop(hash(key), (now, None))
        if pace is None or now - idle_since > _PACE_MEMORY_SECONDS:
            pace = Pace()
        account = self._accounts.open(self.credential_of(part.request))
        lane = NO_LANE if kind is Kind.DIRECT else part.lane
        window = self.by_key[key] = Window(key, lane, kind, account, pace)
        if lane is not NO_LANE:
            self._by_lane.setdefault(lane, []).append(window)
        return window

    def close_if_empty(self, window: Window, now: float) -> None:
        if window.waiting or window.in_flight:
            return
        del self.by_key[window.key]
        if siblings := self._by_lane.get(window.lane):
            siblings.remove(window)
            if not siblings:
                del self._by_lane[window.lane]
        self._accounts.close(window.account)
        if window.kind is Kind.OPEN:
            window.pace.newest = None
            self._paces[hash(window.key)] = now, window.pace
            if len(self._paces) > _PACE_MEMORY_LANES:
                self._paces.popitem(last=False)
        window.key, window.lane = None, NO_LANE  # an alarm may still point here

    def pause(self, lane: Lane, until: float) -> None:
        self.pauses[hash(lane)] = max(until, self.pauses.pop(hash(lane), until))
        if len(self.pauses) > _MOST_PAUSES:
            self.pauses.popitem(last=False)

    def paused_until(self, lane: Lane, now: float) -> float:
        pauses = self.pauses
        while pauses and next(iter(pauses.values())) <= now:
            pauses.popitem(last=False)
        return pauses.get(hash(lane), -math.inf) if pauses else -math.inf
