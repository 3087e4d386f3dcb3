"""Decides whether another request is likely to come in time to join a window.

Two requests *overlap* if the second arrives before the first is answered. A *gap* is more than 1 ms
between two arrivals. After each request that overlapped, three running means are updated:

    followed   the share whose next request overlapped too, and came within `max_wait`
    resumed    the same share, among those that a gap followed
    gap        the length of those gaps that ended in time

A window is worth keeping open while `followed` is above one half. It closes after 1 ms of silence,
or after 8 x `gap` if `resumed` is above one half. Without this, thin traffic would wait out
`max_wait` for nothing, and so would the end of every burst.
"""

import math

# A mean weighs this many recent samples. They fade with time, so it relearns quickly after a lull.
_FEWEST_SAMPLES, _MOST_SAMPLES = 2, 64
_MEMORY_SECONDS = 1.0
_SETTLED = 0.9  # above this, a good sample changes no verdict, so it is skipped to save CPU
_SHORTEST_GAP = 0.001  # the event loop's timers count milliseconds
_BURST_ARRIVALS = 3  # so many with no gap are a burst, however thin the traffic was before
# With random arrivals, only one gap in 3,000 is this many times the mean.
_GAPS_UNTIL_QUIET = 8
_BECOMES_LIKELY, _BECOMES_UNLIKELY = 0.56, 0.42


class _Mean:
    """A running mean that learns quickly at first, and then forgets slowly."""

    __slots__ = ("_samples", "value")

    def __init__(self, guess: float, weight: float) -> None:
        self.value = guess
        self._samples = weight

    def add(self, sample: float, seconds: float) -> None:
        if seconds and self._samples > _FEWEST_SAMPLES:
            faded = self._samples * math.exp(-seconds / _MEMORY_SECONDS)
            self._samples = max(faded, _FEWEST_SAMPLES)
        self._samples = min(self._samples + 1, _MOST_SAMPLES)
        self.value += (sample - self.value) / self._samples


class _Odds(_Mean):
    """A verdict with hysteresis, so that it does not flip while the odds are about even.

    Holding only some windows would cost the latency of holding them all, for part of the gain.
    """

    __slots__ = ("likely",)

    def __init__(self, likely: bool) -> None:
        super().__init__(likely, weight=1)
        self.likely = likely

    def add(self, sample: float, seconds: float) -> None:
        super().add(sample, seconds)
        self.likely = self.value > (_BECOMES_UNLIKELY if self.likely else _BECOMES_LIKELY)


class BurstDetector:
    __slots__ = ("_followed", "_gap", "_resumed", "_run", "last_arrival", "newest", "overlapped")

    def __init__(self) -> None:
        self.newest: object = None  # the latest arrival, until it is answered
        self.last_arrival = 0.0
        self.overlapped = False  # whether the latest arrival overlapped the one before it
        self._run = 0  # arrivals in a row with no gap
        self._followed = _Odds(True)
        self._resumed = _Odds(False)
        self._gap = _Mean(0, weight=0)

    def arrive(self, entry: object, now: float, max_wait: float) -> None:
        interval, overlaps = now - self.last_arrival, self.newest is not None
        self._run = self._run + 1 if overlaps and interval <= _SHORTEST_GAP else 0
        # What follows a lone arrival does not count, as that one is never held.
        if self.overlapped:
            could_join = overlaps and interval <= max_wait
            # This mean does not fade: the time between two bursts says nothing of their insides.
            if not could_join or self._followed.value < _SETTLED:
                self._followed.add(could_join, seconds=0)
            if interval > _SHORTEST_GAP:
                self._resumed.add(could_join, interval)
                if could_join:
                    self._gap.add(interval, interval)
        self.newest, self.last_arrival, self.overlapped = entry, now, overlaps

    def expects_more(self) -> bool:
        return self._followed.likely or self._run >= _BURST_ARRIVALS

    def quiet_at(self) -> float:
        """When the burst counts as over, if nobody else has come."""
        silence = _GAPS_UNTIL_QUIET * self._gap.value if self._resumed.likely else _SHORTEST_GAP
        return self.last_arrival + silence
