"""Noticing what keeps batching from its aim, so as to tell the operator."""

import math
from collections.abc import Sequence

from coalescer.batching.caller import Attempt, Caller
from coalescer.batching.events import Ending, EventListener
from coalescer.config.lint.reads import is_status_of_a_write
from coalescer.dialects.base import Dialect
from coalescer.dialects.parts import HeaderClass, Lane
from coalescer.scheduler.conditions import Conditions
from coalescer.scheduler.permit import Batch
from coalescer.schema.values import show_seconds
from coalescer.telemetry.notices import Notices

_SPLITS_BEFORE_HINT = 10
_SECONDS_BETWEEN_HINTS = 300.0
_MOST_TRACKED = 256
_SECONDS_OF_MISSES = 3.0


class LatencyTargetHint(EventListener):
    """Says when `window.target_latency` stays out of reach."""

    def __init__(self, conditions: Conditions, notices: Notices) -> None:
        self._conditions = conditions
        self._notices = notices
        self._missed_since = math.inf

    def batch_left(self, batch: Batch, attempts: Sequence[Attempt]) -> None:
        latency, now = self._conditions.latency, batch.started
        if self._conditions.reachable_target or not latency.is_known:
            self._missed_since = math.inf
            return
        self._missed_since = min(self._missed_since, now)
        if now - self._missed_since >= _SECONDS_OF_MISSES:
            least = show_seconds(round(latency.seconds_for(1), 3))
            self._notices.say(
                "target_latency_missed",
                f"`window.target_latency` cannot be met: even a call of one part takes {least}. "
                "The usual window applies until the upstream is faster.",
            )


class ReadHints(EventListener):
    """Names `read` for an endpoint that is in use, unless its answers show that it is a write."""

    def __init__(self, hints: dict[str, str], notices: Notices) -> None:
        self._unsaid = hints
        self._notices = notices

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        if self._unsaid and caller.attempt and (label := caller.attempt.part.label) in self._unsaid:
            if is_status_of_a_write(ending.status):
                del self._unsaid[label]
            elif ending.status in (200, 502):
                self._notices.say("counts_as_write", self._unsaid.pop(label), label)


class SplitHints(EventListener):
    """Names the unknown header that gives every request a lane of its own."""

    def __init__(self, dialect: Dialect, notices: Notices) -> None:
        self._dialect = dialect
        self._notices = notices
        # For lanes alike in all known headers: each unknown header's values, as hashes.
        self._values: dict[int, dict[str, set[int]]] = {}
        self._last_hint = -math.inf

    def lane_opened(self, lane: Lane, now: float) -> None:
        if now - self._last_hint < _SECONDS_BETWEEN_HINTS:
            return
        unknown = [h for h in lane.headers if self._dialect.classify(h[0]) is HeaderClass.UNKNOWN]
        if not unknown:
            return
        known = frozenset(lane.headers).difference(unknown)
        family = hash(
            (lane.endpoint, lane.variant, lane.key, known, *(name for name, _ in unknown))
        )
        if family not in self._values and len(self._values) >= _MOST_TRACKED:
            self._values.clear()
        values = self._values.setdefault(family, {})
        for name, value in unknown:
            values.setdefault(name, set()).add(hash(value))
        if splitting := [name for name in values if len(values[name]) >= _SPLITS_BEFORE_HINT]:
            self._last_hint = now
            self._values.clear()
            names = ", ".join(f"`{name[:64]}`" for name in splitting[:8])
            self._notices.say(
                "header_splits_batches",
                f"The value of {names} differs per request, which keeps requests apart. "
                "If it is no credential, list it under `part_headers`.",
                names,
                headers=splitting,
            )
