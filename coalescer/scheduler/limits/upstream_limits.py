"""What the upstream remembers of us, whichever settings we had when we called it."""

from coalescer.scheduler.limits.pauses import Pauses
from coalescer.scheduler.limits.rate_limiter import RateLimiters
from coalescer.scheduler.policy import Policy


class UpstreamLimits:
    """After a reload, the old scheduler and the new one share one of these."""

    def __init__(self) -> None:
        self.rate_limiters = RateLimiters()
        self.pauses = Pauses()

    def configure(self, policy: Policy) -> None:
        rate = policy.rate_limit or policy.pace
        self.rate_limiters.configure(rate, is_shared=policy.shares_rate_limit)
        if not policy.may_pause:
            self.pauses.clear()
