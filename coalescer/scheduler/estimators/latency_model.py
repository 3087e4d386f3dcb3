"""Predicts how long a call of `n` parts will take: `base + n * per_part + spread`.

`base` and `per_part` are a least-squares line through the calls of the last two seconds. `spread`
is the 90th percentile of how far they lay above it. The prediction sizes batches for a latency
target, keeps a stretched batch well inside `timeout`, and tells when a busy server is overdue.
Without it, a target could be met only by a size that someone had tuned by hand.
"""

import math
import statistics
from collections import deque

_CALLS_REMEMBERED = 100
_MEMORY_SECONDS = 2.0  # older calls are dropped while newer ones are enough
_FEWEST_CALLS = 12
_FIT_SECONDS = 0.1
_SPREADS = 3
# Batches that are all of one size say nothing of the slope. So the last fit's slope is mixed in,
# with this weight against the sum of squares of the sizes.
_PRIOR_WEIGHT = 4.0


class LatencyModel:
    def __init__(self, *, runs_parts_in_turn: bool) -> None:
        self.is_known = False
        self.base = self.per_part = self.spread = self._worst = 0.0
        self._calls: deque[tuple[float, int, float]] = deque(maxlen=_CALLS_REMEMBERED)
        self._part_per_base = 1.0 if runs_parts_in_turn else 0.0  # the first guess
        self._fitted = -math.inf

    def note(self, parts: int, seconds: float, now: float) -> None:
        calls = self._calls
        calls.append((now, parts, seconds))
        while len(calls) > _FEWEST_CALLS and now - calls[0][0] > _MEMORY_SECONDS:
            calls.popleft()
        if now - self._fitted >= _FIT_SECONDS or len(calls) <= _FEWEST_CALLS:
            self._fitted, self.is_known = now, True
            self._fit()

    def usual_for(self, parts: int) -> float:
        return self.base + parts * self.per_part

    def seconds_for(self, parts: int) -> float:
        return self.usual_for(parts) + self.spread

    def longest_for(self, parts: int) -> float:
        """What nearly every call takes at most. One that hung does not decide it."""
        return self.usual_for(parts) + min(_SPREADS * self.spread, self._worst)

    def forget_if_idle(self, since: float) -> None:
        """Call before a call that began at `since` is noted. A slow spell may be long over."""
        if self._calls and since - self._calls[-1][0] > _MEMORY_SECONDS:
            self._calls.clear()

    def parts_within(self, seconds: float) -> float:
        left = seconds - self.base - self.spread
        return left / self.per_part if self.per_part else math.copysign(math.inf, left)

    def _fit(self) -> None:
        calls = self._calls
        size = statistics.fmean(parts for _, parts, _ in calls)
        took = statistics.fmean(seconds for _, _, seconds in calls)
        prior = took * self._part_per_base / (1 + size * self._part_per_base)
        covariance = sum((parts - size) * (seconds - took) for _, parts, seconds in calls)
        variance = sum((parts - size) ** 2 for _, parts, _ in calls)
        slope = (covariance + _PRIOR_WEIGHT * prior) / (variance + _PRIOR_WEIGHT)
        self.per_part = min(max(slope, 0.0), 0.99 * took / size)
        self.base = took - size * self.per_part
        self._part_per_base = self.per_part / self.base if self.base else 0.0
        residuals = sorted(
            seconds - self.base - parts * self.per_part for _, parts, seconds in calls
        )
        self.spread = max(residuals[(len(residuals) - 1) * 9 // 10], 0.0)
        self._worst = max(residuals[-1], 0.0)
