"""What the upstream sees of us, whichever settings we had when we called it."""

from collections import Counter
from collections.abc import Callable, Hashable

from coalescer.scheduler.estimators.learned_pace import LearnedPaces
from coalescer.scheduler.limits.pauses import Pauses
from coalescer.scheduler.limits.rate_limiters import RateLimiters
from coalescer.scheduler.limits.shared_rate_limiter import Store
from coalescer.scheduler.limits.slots import Slots
from coalescer.scheduler.policy import Policy


class UpstreamLimits:
    """After a reload, the old scheduler and the new one share one of these."""

    def __init__(self) -> None:
        self.slots = Slots()
        self.at_work: Counter[Hashable] = Counter()  # requests, by the resource that has a quota
        self.rate_limiters = RateLimiters()
        self.paces = LearnedPaces()
        self.pauses = Pauses()
        self.store: Store | None = None  # set it before `configure`
        self.watchers: set[Callable[[], None]] = set()  # one for each scheduler

    def configure(self, policy: Policy) -> None:
        self.slots.size = policy.max_in_flight
        counting = policy.shares_rate_limit, policy.counts_by_user, policy.counts_items
        store = self.store if policy.rate_limit else None
        self.rate_limiters.configure(policy.rate_limit or policy.pace, counting, store)
        if not policy.learns_pace:
            self.paces.by_key.clear()
        if not policy.may_pause:
            self.pauses.by_key.clear()

    def notify(self) -> None:
        """Call when there may be room for a scheduler that did not make that room itself."""
        for watcher in self.watchers:
            watcher()
