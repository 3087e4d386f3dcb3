"""What the wait rules may read beside the window, and the batch size that follows from it."""

import math

from coalescer.scheduler.estimators.latency_model import LatencyModel
from coalescer.scheduler.estimators.learned_pace import Pace
from coalescer.scheduler.limits.rate_limiter import RateLimiter
from coalescer.scheduler.limits.size_limits import SizeLimits
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.policy import Policy
from coalescer.scheduler.window import MODES_THAT_BATCH, Entry, SendMode, Window

_UNMEASURED_PART_SECONDS = 0.1
_MARGIN_SHARE, _MOST_MARGIN_SECONDS = 0.025, 0.5  # of `timeout`, for timers that fire late
# However slow calls have been, a request that has not waited is sent. That shows a recovery.
_MOST_NEEDED_SHARE = 0.9
_BATCH = SendMode.BATCH  # looking up an enum's member costs as much as a call


class Conditions:
    """No method here changes anything, but for `adopt`."""

    def __init__(self, policy: Policy, limits: UpstreamLimits) -> None:
        self.limits = limits
        self.size_limits = SizeLimits()
        in_turn = policy.runs_parts_in_turn
        self.latency = LatencyModel(runs_parts_in_turn=in_turn)  # of batches that were answered
        # Of all calls that took a slot, however they ended: the usual ones, and slow shapes.
        self.call_times = [LatencyModel(runs_parts_in_turn=in_turn) for _ in range(2)]
        self.is_winding_down = False  # the proxy will stop soon, but requests still come
        self.is_draining = False
        self.adopt(policy)

    def adopt(self, policy: Policy) -> None:
        self.policy = policy
        self.margin = min(policy.timeout * _MARGIN_SHARE, _MOST_MARGIN_SECONDS)
        self.most_needed = _MOST_NEEDED_SHARE * max(policy.timeout - policy.max_wait, 0)

    def needed(self, window: Window, parts: int) -> float:
        """The seconds that a request must have left, to be sent in a call of this size."""
        seconds = self.margin
        if window.mode is not SendMode.DIRECT:
            seconds += self.call_times[window.is_apart].longest_for(parts)
        return min(seconds, self.most_needed)

    def paused_until(self, window: Window, now: float) -> float:
        pauses, lane = self.limits.pauses, window.lane
        if not pauses.by_key or window.mode is SendMode.DIRECT:
            return -math.inf
        return pauses.until((hash(lane), hash(lane.family), self.count_key(window)), now)

    def count_key(self, window: Window) -> int:
        return self.count_key_of(window.flow.credential)

    def count_key_of(self, credential: int) -> int:
        """Whose quota its calls count against."""
        return 0 if self.policy.shares_rate_limit else credential

    def cost_of(self, entry: Entry, limiter: RateLimiter) -> int:
        """What must be free before it goes. One that is over the limit waits for all of it."""
        return min(entry.items, limiter.size) if self.policy.counts_items else 1

    def learned_pace_of(self, window: Window, now: float) -> Pace | None:
        paces = self.limits.paces
        return paces.of(self.count_key(window), now) if paces.by_key else None

    @property
    def reachable_target(self) -> float | None:
        """The latency target, unless even a call of one part would miss it."""
        goal, latency = self.policy.target_latency, self.latency
        return goal if goal and latency.is_known and latency.seconds_for(1) <= goal else None

    def latency_target_of(self, window: Window) -> float | None:
        # A slow shape misses the target whatever is done, so it keeps the usual window.
        return None if window.is_apart else self.reachable_target

    def limiter_of(self, window: Window) -> RateLimiter | None:
        return self.limits.rate_limiters.of(self.count_key(window))

    def is_scarce(self, window: Window, now: float) -> bool:
        """Whether half of the rate limit is used, or would be by this window at its usual size."""
        limiter = self.limiter_of(window) if self.policy.rate_limit else None
        wanted = math.ceil(window.waiting / self.policy.max_parts)
        return bool(limiter and limiter.is_scarce(now, wanted))

    def wants_fewer_calls(self, window: Window, now: float) -> bool:
        """Whether a quota of calls comes before the usual size of a batch."""
        if self.policy.rate_limit:
            return not self.policy.counts_items and self.is_scarce(window, now)
        pace = self.learned_pace_of(window, now)
        since = window.entries.oldest().arrived if pace and window.entries.items else now
        return pace is not None and pace.next_call > since

    def load_of(self, window: Window, now: float) -> float:
        """How many calls the window's entries would fill, if they had to wait for them."""
        policy = self.policy
        room = self.most_room(window)
        if window.mode is _BATCH and (policy.counts_items or not policy.rate_limit):
            room = policy.max_parts
        limit = self.size_limits.of(window.lane, now)
        return window.load(room, min(policy.max_bytes, limit.max_bytes), limit.max_items)

    def room(self, window: Window, now: float) -> int:
        """How many entries the window's next batch may take."""
        policy = self.policy
        is_limited = policy.rate_limit or self.limits.paces.by_key
        if window.mode is not _BATCH or (is_limited and self.wants_fewer_calls(window, now)):
            return self.most_room(window)
        if policy.target_latency and (goal := self.latency_target_of(window)):
            room = int(min(max(self.latency.parts_within(goal), 1), self.most_room(window)))
            # Behind a backlog the target is lost already, and small batches would only add to it.
            is_late = now - window.entries.oldest().arrived > 2 * goal
            return max(room, policy.max_parts) if is_late else room
        return policy.max_parts

    def most_room(self, window: Window) -> int:
        policy, latency = self.policy, self.latency
        if window.mode not in MODES_THAT_BATCH:
            return 1
        room = policy.stretched_parts
        if policy.runs_parts_in_turn:
            # A batch that outlasted `timeout` would leave all its writes in doubt.
            per_part = latency.per_part if latency.is_known else _UNMEASURED_PART_SECONDS
            room = int(min(room, policy.timeout / 4 / max(per_part, 1e-6)))
        return max(room, policy.max_parts)
