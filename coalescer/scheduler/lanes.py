"""The windows that exist, by lane, and the little that is remembered of a lane between them."""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator

from coalescer.dialects.parts import ANY_VARIANT, NO_LANE, Lane, Part
from coalescer.messages import Request
from coalescer.scheduler.estimators.burst_detector import BurstDetector
from coalescer.scheduler.estimators.closed_loop_detector import ClosedLoopDetector
from coalescer.scheduler.estimators.concurrency_detector import ConcurrencyDetector
from coalescer.scheduler.limits.fair_queue import FairQueue
from coalescer.scheduler.policy import Policy
from coalescer.scheduler.window import SendMode, Window
from coalescer.wire.jwt import claimed_user

# An idle window is dropped, as tokens rotate. Its estimators are kept a while, for the next burst.
_MEMORY_SECONDS = 30.0
_MOST_REMEMBERED = 256
_Estimators = tuple[BurstDetector, ClosedLoopDetector, ConcurrencyDetector | None]


class Lanes:
    def __init__(
        self,
        fair_queue: FairQueue[Window],
        credential_of: Callable[[Request], Hashable],
        policy: Policy,
    ) -> None:
        """How credentials are told apart stays as `policy` has it now."""
        self._counts_by_user, self._has_store = policy.counts_by_user, policy.has_store
        self.by_key: dict[Hashable, Window] = {}
        self._credential_of = credential_of
        self._fair_queue = fair_queue
        self._by_lane: dict[Lane, list[Window]] = {}
        # By hash, so that no credential outlives its lane. A clash costs only some tuning.
        self._idle: OrderedDict[int, tuple[float, _Estimators]] = OrderedDict()

    def __iter__(self) -> Iterator[Window]:
        return iter(self.by_key.values())

    def __len__(self) -> int:
        return len(self._by_lane)

    def __contains__(self, lane: Lane) -> bool:
        return lane in self._by_lane

    def user_of(self, request: Request) -> Hashable:
        """Whom its token claims to be, if that is what counts."""
        return self._counts_by_user and claimed_user(request.fields.get("authorization", ""))

    def credential_of(self, request: Request) -> int:
        """Its hash. That decides a request's count and its turn, but never its lane."""
        credential = self.user_of(request) or self._credential_of(request)
        if not self._has_store:
            return hash(credential)
        # Python's own hash differs from one process to the next.
        return int.from_bytes(hashlib.blake2b(ascii(credential).encode(), digest_size=16).digest())

    def windows_of(self, lane: Lane) -> list[Window]:
        """`lane` may be a family of lanes."""
        if lane.variant != ANY_VARIANT:
            return self._by_lane.get(lane, [])
        return [
            w for each, windows in self._by_lane.items() if each.family == lane for w in windows
        ]

    def window(self, key: Hashable, part: Part, mode: SendMode, now: float) -> Window:
        if (window := self.by_key.get(key)) is not None:
            return window
        idle = self._idle.pop(hash(key), None)
        if idle is None or now - idle[0] > _MEMORY_SECONDS:
            idle = now, (BurstDetector(), ClosedLoopDetector(), None)
        flow = self._fair_queue.open(self.credential_of(part.request))
        lane = NO_LANE if mode is SendMode.DIRECT else part.lane
        window = self.by_key[key] = Window(key, lane, mode, flow, *idle[1])
        if lane is not NO_LANE:
            self._by_lane.setdefault(lane, []).append(window)
        return window

    def close_if_empty(self, window: Window, now: float) -> None:
        if window.waiting or window.in_flight or window.key is None:
            return
        del self.by_key[window.key]
        if siblings := self._by_lane.get(window.lane):
            siblings.remove(window)
            if not siblings:
                del self._by_lane[window.lane]
        self._fair_queue.close(window.flow)
        if window.mode is SendMode.BATCH:
            window.bursts.newest = None
            self._idle[hash(window.key)] = (
                now,
                (window.bursts, window.closed_loop, window.concurrency),
            )
            if len(self._idle) > _MOST_REMEMBERED:
                self._idle.popitem(last=False)
        window.key, window.lane = None, NO_LANE  # an alarm may still point here
