"""One target's rate limiters. A credential is known only by its hash, so that none is kept."""

from collections import OrderedDict
from collections.abc import Iterator

from coalescer.scheduler.limits.rate_limiter import RateLimiter
from coalescer.scheduler.limits.shared_rate_limiter import SharedRateLimiter, Store
from coalescer.schema.values import Rate

_MOST_LIMITERS = 10_000


class RateLimiters:
    def __init__(self) -> None:
        self._rate: Rate | None = None
        self._counting: object = None
        self._store: Store | None = None
        self._limiters: OrderedDict[int, RateLimiter] = OrderedDict()  # the longest unused first

    def configure(self, rate: Rate | None, counting: object, store: Store | None) -> None:
        """Calls that were made go on counting, if they are counted in the same way."""
        if rate is None or (counting, store) != (self._counting, self._store):
            self._limiters.clear()
        elif rate != self._rate:
            for limiter in self._limiters.values():
                limiter.change_rate(rate)
        self._rate, self._counting, self._store = rate, counting, store

    def of(self, key: int) -> RateLimiter | None:
        """None if there is no limit. One that has counted nothing is not kept."""
        if self._rate is None:
            return None
        if limiter := self._limiters.get(key):
            return limiter
        if self._store:
            return SharedRateLimiter(self._rate, key, self._store)
        return RateLimiter(self._rate)

    def keep(self, key: int, limiter: RateLimiter, now: float) -> None:
        limiters = self._limiters
        limiters[key] = limiter
        limiters.move_to_end(key)
        while (oldest := next(iter(limiters.values()))) is not limiter and (
            len(limiters) > _MOST_LIMITERS or oldest.is_idle(now)
        ):
            limiters.popitem(last=False)

    def spend(self, key: int, now: float, count: int = 1) -> None:
        if limiter := self.of(key):
            limiter.spend(now, count)
            self.keep(key, limiter, now)

    def shared(self) -> Iterator[SharedRateLimiter]:
        return (each for each in self._limiters.values() if isinstance(each, SharedRateLimiter))

    def busiest_share(self, now: float) -> float:
        return max((limiter.share_used(now) for limiter in self._limiters.values()), default=0.0)
