"""The one place that decides whether a request is sent again.

    what came back             a read                  a write
    an answer                  relay                   relay
    429, with retries left     wait, and queue again   wait, and queue again
    certainly not run          resend directly, once   resend directly, once
    outcome unknown            resend directly, once   502 or 504; never resent

If one bad part may have spoiled a large batch, smaller batches come before the direct call.
A group's steps and a streamed body are never sent again.
"""

import enum
from typing import NamedTuple

from coalescer.batching.caller import Caller
from coalescer.config.settings import Throttle
from coalescer.dialects.parts import Direct, Reason
from coalescer.errors import Outcome, Problem, StaleConnection
from coalescer.messages import Response
from coalescer.wire.dates import retry_delay

_LEAST_TIME_TO_RESEND = 0.01
_CONNECTION_FAILURES = ("upstream_unreachable", "upstream_broke")
THROTTLED = "throttled"
CAUSES = (*Outcome, THROTTLED, Reason.NO_RESULT)


class Way(enum.Enum):
    """How a request was last sent."""

    SHARED = enum.auto()  # in a batch, or as one of several identical reads
    ALONE = enum.auto()  # directly, though it could have been batched
    DIRECT = enum.auto()
    STREAMED = enum.auto()  # directly, and its body is gone


class History(NamedTuple):
    resends: int = 0  # directly, since it was last throttled
    retries: int = 0
    needs_new_connection: bool = False


class Again(NamedTuple):
    cause: str  # one of CAUSES
    history: History
    directly: Reason | None = None  # None: by way of a window
    delay: float = 0.0


def decide(
    caller: Caller,
    result: Response | Problem | Direct,
    way: Way,
    history: History,
    throttle: Throttle,
    now: float,
) -> Again | None:
    """None if `result` is the last word."""
    if caller.part.step or way is Way.STREAMED:
        return None
    if isinstance(result, Response):
        if result.status != 429 or way is Way.DIRECT or history.retries >= throttle.retries:
            return None
        delay = retry_delay(result.header("retry-after"), throttle.default_wait)
        retried = History(0, history.retries + 1)
        return Again(THROTTLED, retried, delay=delay) if now + delay < caller.deadline else None
    resent = history._replace(resends=history.resends + 1)
    if isinstance(result, Direct):
        return Again(Reason.NO_RESULT, resent, result.reason)
    is_harmless = result.outcome is Outcome.NOT_RUN or caller.part.is_read
    was_sent = caller.handling is not None
    if not (is_harmless and was_sent) or now + _LEAST_TIME_TO_RESEND >= caller.deadline:
        return None
    if way is Way.SHARED:
        return (
            Again(result.outcome, history)
            if caller.cohort
            else Again(result.outcome, resent, Reason.RESENT)
        )
    assert caller.handling is not None
    if isinstance(result, StaleConnection):  # which says nothing about the request
        renewed = history._replace(needs_new_connection=True)
        return Again(result.outcome, renewed, Reason(caller.handling.reason))
    if history.resends or result.name not in _CONNECTION_FAILURES:
        return None
    return Again(result.outcome, resent, Reason(caller.handling.reason))
