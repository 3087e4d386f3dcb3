"""The one place that decides whether a request is sent again.

    what came back             a read                  a write
    an answer                  relay                   relay
    429, with retries left     wait, and queue again   wait, and queue again
    certainly not run          resend directly, once   resend directly, once
    outcome unknown            resend directly, once   502 or 504; never resent

A resend goes in a batch if `recovery` has prepared one. That does not count as the one resend, and
nor does a new connection in place of a kept one that had closed. A group's steps and a streamed
body are never sent again. A further attempt goes ahead of those who came later.
"""

from typing import Any, NamedTuple

from coalescer.batching.caller import DIRECT, IN_BATCH, Attempt, Result, Tries
from coalescer.config.settings import Throttle
from coalescer.dialects.parts import Direct, Reason
from coalescer.errors import Outcome, Problem, StaleConnection
from coalescer.messages import Response
from coalescer.scheduler.window import SendMode
from coalescer.wire.dates import retry_delay

_LEAST_TIME_TO_RESEND = 0.01
_CONNECTION_FAILURES = ("upstream_unreachable", "upstream_broke")
THROTTLED = "throttled"
CAUSES = (*Outcome, THROTTLED, Reason.NO_RESULT)


class Retry(NamedTuple):
    attempt: Attempt
    cause: str  # one of CAUSES
    delay: float | None = None  # to back off for


def decide(attempt: Attempt, result: Result, throttle: Throttle, now: float) -> Retry | None:
    """None if `result` is final. Pass it to `Caller.note` first."""
    caller = attempt.caller
    if caller.phase not in (IN_BATCH, DIRECT) or not may_resend(attempt, caller.outcome, now):
        return None
    if isinstance(result, Response):
        return _after_throttle(attempt, result, throttle, now) if result.status == 429 else None
    if isinstance(result, Direct):
        return Retry(_resend(attempt, result.reason), Reason.NO_RESULT)
    following = _after_failure(attempt, result)
    return Retry(following, result.outcome) if following else None


def may_resend(attempt: Attempt, outcome: Outcome, now: float) -> bool:
    is_safe = attempt.part.is_read or outcome is Outcome.NOT_RUN
    has_time = now + _LEAST_TIME_TO_RESEND < attempt.deadline
    return is_safe and has_time and attempt.is_repeatable and not attempt.part.step


def _after_throttle(
    attempt: Attempt, answer: Response, throttle: Throttle, now: float
) -> Retry | None:
    delay = retry_delay(answer, throttle.default_wait)
    has_retries_left = attempt.can_be_batched and attempt.tries.retries < throttle.retries
    if not has_retries_left or now + delay >= attempt.deadline:
        return None
    tries = Tries(0, attempt.tries.retries + 1)
    if attempt.next_split:  # its lane is paused, so it can wait in the queue and keep its company
        return Retry(_split(attempt, tries), THROTTLED)
    return Retry(_next(attempt, SendMode.BATCH, Reason.ALONE, tries), THROTTLED, delay)


def _after_failure(attempt: Attempt, problem: Problem) -> Attempt | None:
    was_batched = attempt.caller.phase is IN_BATCH
    reason = Reason.RESENT if was_batched else attempt.reason
    is_stale = isinstance(problem, StaleConnection)
    if attempt.next_split:
        return _split(attempt, attempt.tries, on_new_connection=is_stale)
    if is_stale:
        return _next(attempt, _by_itself(attempt), reason, attempt.tries, on_new_connection=True)
    if was_batched:
        return _resend(attempt, reason)
    if attempt.tries.resends or problem.name not in _CONNECTION_FAILURES:
        return None
    return _resend(attempt, reason, on_new_connection=attempt.on_new_connection)


def _resend(attempt: Attempt, reason: Reason, **more: Any) -> Attempt:
    tries = attempt.tries._replace(resends=attempt.tries.resends + 1)
    return _next(attempt, _by_itself(attempt), reason, tries, **more)


def _split(attempt: Attempt, tries: Tries, **more: Any) -> Attempt:
    return _next(attempt, SendMode.SPLIT, Reason.RESENT, tries, split=attempt.next_split, **more)


def _by_itself(attempt: Attempt) -> SendMode:
    return SendMode.ALONE if attempt.can_be_batched else SendMode.DIRECT


def _next(last: Attempt, mode: SendMode, reason: Reason, tries: Tries, **more: Any) -> Attempt:
    same = last.part, last.size, max(last.urgency - 1, 0), last.deadline
    return Attempt(
        *same,
        caller=last.caller,
        mode=mode,
        reason=reason,
        tries=tries,
        check=last.check,
        **more,
    )
