"""Finds how many of a lane's calls the server works on side by side: its `capacity`.

A call beyond that would only wait at the server, so its window had better go on filling. Holding a
window for a server that has room costs half a call's time, and gains nothing.

The capacity starts at 1. Calls that ran alone show how long a call of each size takes. A trial then
lets twice as many go at once, and compares those calls' times. If three in four are not slower by
30%, the capacity doubles and the next trial begins. If not, trials rest, twice as long each time.
The capacity halves again when most calls near it have become slow.
"""

from collections import deque

from coalescer.scheduler.estimators.latency_model import LatencyModel

_FEWEST_ALONE = 3
# Below this, a hold costs little, and the proxy's own delays would drown the difference.
_SHORTEST_SECONDS = 0.025
_SLOWER = 1.3
_GOOD_TO_PASS, _SLOW_TO_FAIL = 3, 2
_CALLS_WATCHED, _SLOW_TO_HALVE = 8, 6
_SHORTEST_REST, _LONGEST_REST = 1.0, 60.0
_MOST_CAPACITY = 1024


class ConcurrencyDetector:
    def __init__(self) -> None:
        self.capacity = 1
        self.allowed = 1  # calls at once: the capacity, or twice that in a trial
        self._alone = LatencyModel(runs_parts_in_turn=False)
        self._calls_alone = 0
        self._trial: list[bool] = []  # whether each call was slow
        self._near_capacity: deque[bool] = deque(maxlen=_CALLS_WATCHED)
        self._rest, self._rests_until = _SHORTEST_REST, 0.0

    def note_alone(self, parts: int, seconds: float, now: float) -> None:
        self._alone.note(parts, seconds, now)
        self._calls_alone += 1
        self._start_trial_if_due(now)

    def note_overlap(self, ahead: int, lag: float, parts: int, seconds: float, now: float) -> None:
        """For a call that began with `ahead` others at work, `lag` seconds after the last one."""
        usual = self._alone.usual_for(parts)
        is_slow = seconds > _SLOWER * usual
        # If the others were nearly done, it would have been quick on any server.
        if self._calls_alone < _FEWEST_ALONE or (lag > usual / 2 and not is_slow):
            return
        if self.capacity <= ahead < self.allowed:
            self._trial.append(is_slow)
            self._judge_trial(now)
        elif self.capacity // 2 <= ahead < self.capacity:
            self._near_capacity.append(is_slow)
            if sum(self._near_capacity) >= _SLOW_TO_HALVE:
                self._settle(self.capacity // 2, now)
        self._start_trial_if_due(now)

    def _start_trial_if_due(self, now: float) -> None:
        is_measured = self._calls_alone >= _FEWEST_ALONE
        is_felt = self._alone.usual_for(1) >= _SHORTEST_SECONDS
        if is_measured and is_felt and now >= self._rests_until:
            self.allowed = min(2 * self.capacity, _MOST_CAPACITY)

    def _judge_trial(self, now: float) -> None:
        if sum(self._trial) >= _SLOW_TO_FAIL:
            self._settle(self.capacity, now)
        elif self._trial.count(False) >= _GOOD_TO_PASS:
            self._set_capacity(self.allowed)

    def _settle(self, capacity: int, now: float) -> None:
        self._set_capacity(capacity)
        self._rests_until, self._rest = now + self._rest, min(2 * self._rest, _LONGEST_REST)

    def _set_capacity(self, capacity: int) -> None:
        self.capacity = self.allowed = capacity
        self._trial.clear()
        self._near_capacity.clear()
