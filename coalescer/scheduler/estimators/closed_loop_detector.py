"""Decides whether a lane's callers each wait for an answer before they send again.

In such a closed loop, no new request can come while all of the callers are in the window, so
holding it only slows them. The detector answers three questions.

Are they all here? Yes, if as many wait as were at work together in the last busy spell.

Would a long hold bring more? Yes, if in the last second more callers were at work than the known
size of the loop. That size is 1, until three holds in a row bring nobody in their last three
quarters. For the next 10 s it is the number who were then at work. Without this, a few callers
under a pace take over twice as long. A steady stream of quick calls looks like one caller too, so
once in 50 intervals a trial holds a request for 3. Without trials, such a stream would use up a
rate limit one request at a time, and then stall for most of a period.

Are answered callers about to return? They get 4 ms each. Without that wait they split into two
batches that take turns, which costs a server that works on one batch a third of its throughput.
"""

import math

_MOST_FRUITLESS_HOLDS = 3
_RECENT_SECONDS = 1.0
_LOOP_SIZE_SECONDS = 10.0
_TRIAL_INTERVALS, _INTERVALS_BETWEEN_TRIALS = 3, 50  # which costs a lone caller 6%
_RETURN_SECONDS = 0.004


class ClosedLoopDetector:
    __slots__ = (
        "_answered_at",
        "_at_work",
        "_expected_back",
        "_fruitless_holds",
        "_interval",
        "_last_arrival",
        "_last_peak",
        "_left_at",
        "_loop_size",
        "_loop_size_until",
        "_peak",
        "_was_open_at",
        "trial_until",
    )

    def __init__(self) -> None:
        self.trial_until = -math.inf
        self._last_arrival = 0.0
        self._left_at = -math.inf  # when the last caller at work was answered
        self._interval = math.inf  # between the last two arrivals
        self._at_work = 0  # callers, waiting or in flight
        self._peak = self._last_peak = 0  # of that, in this busy spell and in the last
        self._loop_size = 1
        self._loop_size_until = 0.0
        self._was_open_at = -math.inf  # when more than `_loop_size` were last at work
        self._fruitless_holds = 0
        self._expected_back = 0
        self._answered_at = -math.inf

    def arrive(self, now: float) -> None:
        self._interval, self._last_arrival = now - self._last_arrival, now
        self._at_work = at_work = self._at_work + 1
        if at_work > self._peak:
            self._peak = at_work
        if at_work > self._loop_size or (at_work > 1 and now > self._loop_size_until):
            self._was_open_at = now

    def leave(self, callers: int, now: float) -> None:
        self._at_work -= callers
        if not self._at_work:
            self._last_peak, self._peak, self._left_at = self._peak, 0, now

    def seems_closed(self, now: float) -> bool:
        """Whether the latest arrival followed an answer at once, or a hold has lately shown it."""
        is_back = self._last_arrival - self._left_at < min(_RETURN_SECONDS, self._interval / 2)
        return is_back or now < self._loop_size_until

    def are_all_waiting(self, waiting: int) -> bool:
        return waiting == self._at_work == self._last_peak

    def is_worth_holding(self) -> bool:
        """Whether a hold far past `max_wait` would bring more callers."""
        return self._last_arrival - self._was_open_at < _RECENT_SECONDS

    def note_hold(self, opened: float, now: float) -> None:
        if self._last_arrival - opened > (now - opened) / 4:
            self._fruitless_holds = 0
            return
        self._fruitless_holds += 1
        if self._fruitless_holds >= _MOST_FRUITLESS_HOLDS or self._at_work == 1:
            self._fruitless_holds, self._was_open_at = 0, -math.inf
            self._loop_size, self._loop_size_until = self._at_work, now + _LOOP_SIZE_SECONDS

    def start_trial_if_due(self, longest: float) -> None:
        interval, last = self._interval, self._last_arrival
        is_due = (
            interval < longest and last - self.trial_until > _INTERVALS_BETWEEN_TRIALS * interval
        )
        if is_due and not self.is_worth_holding():
            self.trial_until = last + min(_TRIAL_INTERVALS * interval, longest)

    def expect_back(self, now: float) -> None:
        """Call when a batch is answered, before its callers `leave`."""
        if self._at_work > 1:
            self._expected_back, self._answered_at = self._at_work, now

    def returning_until(self, waiting: int, max_wait: float) -> float:
        if waiting >= self._expected_back:
            return -math.inf
        since = self._answered_at
        return min(max(since, self._last_arrival) + _RETURN_SECONDS, since + max_wait)
