"""Decides which shapes of request are slow, so that they get windows of their own.

A batch shows only how long its slowest part took. But a slow shape makes all its calls slow, while
a fast one is in a fast call now and then. So a shape's time is the lower quartile of its last eight
calls. It is slow above `2 x fastest + 30 ms`, and has recovered below `1.5 x fastest + 20 ms`.
Without this, one slow request in twenty makes most of the fast ones as slow as itself.
"""

import math
import re
from collections import OrderedDict, deque
from collections.abc import Iterable

from coalescer.messages import Request

# A key in brackets, or a segment with a digit, an address or an escape in it.
_ID = re.compile(r"\([^/]*\)|(?<=/)[^/(0-9@%=]*+[0-9@%=][^/(]*+")
_LONGEST_SHAPE = 200
_MOST_SHAPES = 256
_CALLS_REMEMBERED, _FEWEST_CALLS = 8, 3
# A factor on the fastest shape's time, and seconds to add.
_SLOW, _RECOVERED = (2.0, 0.030), (1.5, 0.020)
_FALSE_ALARM_SECONDS = 60.0
_STALE_SECONDS = 30.0  # a shape that has not been seen for this long is no measure of the others
_SAMPLE_SECONDS = 0.002  # between sampled parts; more would cost CPU and teach nothing new
_JUDGE_SECONDS = 0.1
# If every call holds a slow part, all shapes look alike, until one is tried by itself.
_TRIAL_EVERY_SECONDS, _RETRIAL_SECONDS = 2.0, 60.0
_TRIAL_AFTER_CALLS = 16


def shape_of(request: Request) -> str:
    """The method, and the path with its ids folded."""
    return f"{request.method} {_ID.sub('*', request.path[:2000])}"[:_LONGEST_SHAPE]


class _Shape:
    def __init__(self) -> None:
        self.calls: deque[float] = deque(maxlen=_CALLS_REMEMBERED)  # how long they took
        self.own: deque[float] = deque(maxlen=_CALLS_REMEMBERED)  # less the other parts' time
        self.is_slow = False
        self.seen = 0.0
        self.mixed = 0  # calls in a row that it shared with other shapes
        self.calls_apart = 0
        self.trial_left = 0
        self.tried = -math.inf
        self._time_when_parted = 0.0  # its time when it was last taken for slow
        self._false_alarm_at = -math.inf  # when it last recovered as soon as it was set apart

    def judge(self, fastest: float, now: float) -> None:
        took, (times, more) = _lower_quartile(self.own), _RECOVERED if self.is_slow else _SLOW
        is_slow = took > times * fastest + more
        if self.is_slow and not is_slow:
            self.is_slow = False
            if self.calls_apart <= 2 * _CALLS_REMEMBERED:
                self._false_alarm_at = now
        # Where times vary widely, any shape can look slow by chance. After one false alarm, it
        # must look twice as slow to be set apart again.
        elif (
            is_slow
            and not self.is_slow
            and (
                now - self._false_alarm_at > _FALSE_ALARM_SECONDS
                or took > _SLOW[0] * self._time_when_parted
            )
        ):
            self.is_slow, self._time_when_parted, self.calls_apart = True, took, 0


class SlowShapes:
    def __init__(self, *, runs_parts_in_turn: bool) -> None:
        self.apart: set[str] = set()  # slow, or on trial
        self.slow_count = 0
        self._shapes: OrderedDict[str, _Shape] = OrderedDict()
        self._runs_parts_in_turn = runs_parts_in_turn
        self._per_part: deque[float] = deque(maxlen=2 * _CALLS_REMEMBERED)
        self._next_sample = self._judged = self._tried = -math.inf

    def __len__(self) -> int:
        return len(self._shapes)

    def is_ready_for_sample(self, now: float) -> bool:
        return now >= self._next_sample

    def note(self, requests: Iterable[Request], seconds: float, now: float) -> None:
        """Learn from an answered call that held these requests."""
        names = [*map(shape_of, requests)]
        own, distinct = seconds, set(names)
        self._next_sample = now + len(names) * _SAMPLE_SECONDS
        if len(distinct) > 1 and not self.apart.isdisjoint(distinct):
            return  # sent before they were parted, and no measure of either
        if self._runs_parts_in_turn:
            self._per_part.append(seconds / len(names))
            own -= (len(names) - 1) * min(self._per_part)
        for name in distinct:
            shape = self._find(name)
            shape.calls.append(seconds)
            shape.own.append(own)
            shape.seen = now
            shape.calls_apart += 1
            shape.mixed = shape.mixed + 1 if len(distinct) > 1 else 0
            shape.trial_left -= shape.trial_left > 0
        if now - self._judged >= _JUDGE_SECONDS:
            self._judged = now
            self._judge(now)

    def _find(self, name: str) -> _Shape:
        shapes = self._shapes
        if name in shapes:
            shapes.move_to_end(name)
            return shapes[name]
        if len(shapes) >= _MOST_SHAPES:
            # Ids that are plain words make a new shape each. They must not push out a slow one.
            victim = next((old for old in shapes if old not in self.apart), next(iter(shapes)))
            self.apart.discard(victim)
            del shapes[victim]
        return shapes.setdefault(name, _Shape())

    def _judge(self, now: float) -> None:
        known = {n: s for n, s in self._shapes.items() if len(s.calls) >= _FEWEST_CALLS}
        recent = [shape for shape in known.values() if now - shape.seen < _STALE_SECONDS]
        if not recent:
            return
        fastest = min(_lower_quartile(shape.calls) for shape in recent)
        for shape in known.values():
            shape.judge(fastest, now)
        if now - self._tried >= _TRIAL_EVERY_SECONDS and fastest > _SLOW[1]:
            self._start_trial(recent, now)
        self.slow_count = sum(shape.is_slow for shape in known.values())
        self.apart = {name for name, shape in known.items() if shape.is_slow or shape.trial_left}

    def _start_trial(self, shapes: list[_Shape], now: float) -> None:
        shape = max(shapes, key=lambda s: s.mixed if now - s.tried > _RETRIAL_SECONDS else 0)
        if shape.mixed >= _TRIAL_AFTER_CALLS and now - shape.tried > _RETRIAL_SECONDS:
            shape.trial_left = _CALLS_REMEMBERED
            shape.tried = self._tried = now


def _lower_quartile(seconds: Iterable[float]) -> float:
    """Not the minimum, which one lucky call would decide."""
    ordered = sorted(seconds)
    return ordered[len(ordered) // 4]
