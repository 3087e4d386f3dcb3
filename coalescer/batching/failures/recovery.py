"""What becomes of each part of a batch that it left with no answer, and what is learned.

    the cause                     the parts get                   those that are resent go
    any call would be refused     the refusal; see `_refused`     after a trial of one part
    too many items or bytes       an error                        in batches within the new limit
    one item may be bad           an error                        in four batches, at last directly
    anything else                 an error                        directly

The error has the verdict's outcome, and by that `retry` decides who is resent. Nothing here sends,
waits or changes anything.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from coalescer.batching.caller import Attempt, Result
from coalescer.batching.failures import quoting, retry
from coalescer.batching.failures.circuit_breaker import FAILURES_TO_OPEN
from coalescer.dialects.common import error_hints
from coalescer.dialects.parts import Part
from coalescer.dialects.verdict import FOR_ANY_CALL, FOR_SIZE, Cause, Verdict
from coalescer.errors import Outcome, Problem
from coalescer.messages import Response, without
from coalescer.scheduler.window import SendMode
from coalescer.wire.dates import asks_to_wait, retry_delay

_SPLITS = 4  # one bad part in 64 then costs 13 calls, not 65
_OF_THE_BATCH_CALL = frozenset({"content-length", "set-cookie"})
_MAY_PASS = frozenset({"upstream_unreachable", "upstream_broke", "bad_reply"})
# A longer wait is tested before it is believed. A quota of calls may well ask for five minutes,
# and prolong them for a call that comes early.
_LONG_WAIT, _LONG_WAIT_IF_SIZE_MAY_COUNT = 300.0, 10.0
_BARE_429_WEIGHT = 0.25  # most throttles pass, but some gateways throttle nothing but batches


class Failure(NamedTuple):
    verdict: Verdict
    reply: Response | Problem
    parts: Sequence[Part]  # all of the batch's
    waiting: Mapping[int, Attempt]  # by position, those with no answer
    own_results: Mapping[int, Result]  # that the reply has for some of those


class Circumstances(NamedTuple):
    now: float
    retries: int = 0  # `throttle.retries`
    quota_may_count_size: bool = False
    refusal_headers: Collection[str] = ()
    are_calls_scarce: bool = False  # a call for each part would have to wait for the limits
    was_refused_lately: bool = False  # the lane's last 429 or 503 for a whole batch
    is_refusal_lasting: bool = False  # its batches are refused even after they have waited
    trial_passed: bool | None = None


class Lesson(NamedTuple):
    failures: float = 0  # for the circuit breaker
    control: Sequence[int] = ()  # the failures count only if these parts fare better directly
    has_lost_writes: bool = False
    max_items: float = math.inf
    max_bytes: float = math.inf
    pauses: bool = False
    quota_counts_size: bool = False  # so fewer and larger calls would not help


class Plan(NamedTuple):
    results: Mapping[int, Result]
    lesson: Lesson
    batches: int = 0  # that those who are resent share; with 0 they go directly
    is_trial: bool = False  # of the one part in `results`; the others wait to see how it fares
    warning: Problem | None = None  # for the log


def recover(failure: Failure, circumstances: Circumstances) -> Plan:
    verdict, reply, parts = failure.verdict, failure.reply, failure.parts
    # A group is never sent as direct calls, so a refusal is the best answer that it can get.
    is_group_s_answer = (
        parts[0].step and verdict.outcome is Outcome.NOT_RUN and _status(reply) == 401
    )
    if isinstance(reply, Problem) or not (verdict.cause in FOR_ANY_CALL or is_group_s_answer):
        return _failed(failure, circumstances)
    if parts[0].step or failure.own_results or not quoting.not_allowed_to_see(reply.body, parts):
        private = quoting.headers_that_quote(reply.headers, parts) - {
            *circumstances.refusal_headers
        }
        headers = without(reply.headers, _OF_THE_BATCH_CALL | private)
        return _refused(failure, circumstances, replace(reply, headers=headers))
    plan = _failed(failure, circumstances)
    return plan._replace(lesson=plan.lesson._replace(pauses=not _is_long(reply, circumstances)))


def _failed(failure: Failure, circumstances: Circumstances) -> Plan:
    verdict, reply, parts, waiting, own_results = failure
    cause, problem = verdict.cause, _problem(failure, verdict.outcome, circumstances)
    results = {position: own_results.get(position, problem) for position in waiting}
    resent = _resendable(failure, verdict.outcome, circumstances)
    has_lost_writes = verdict.outcome is Outcome.UNKNOWN and any(
        not parts[position].is_read for position in waiting if position not in own_results
    )
    is_unexplained = cause in (Cause.UNKNOWN, Cause.NO_RESULT) and problem.name != "batch_refused"
    warning = problem if has_lost_writes or (is_unexplained and not own_results) else None
    if len(waiting) < len(parts):  # the batch worked for the others
        return Plan(results, Lesson(has_lost_writes=has_lost_writes), warning=warning)
    # With no direct call to tell, an item's error is taken for that item's.
    failures = 0 if cause is Cause.BAD_ITEM and not resent else 1
    lesson, batches = Lesson(failures, resent, has_lost_writes), 0
    if cause is Cause.FORBIDDEN:
        lesson = Lesson(FAILURES_TO_OPEN)
    elif cause in FOR_SIZE and isinstance(reply, Response) and not parts[0].step:
        items = sum(part.items for part in parts)
        if cause is Cause.TOO_MANY_BYTES:
            lesson = lesson._replace(max_bytes=sum(each.size for each in waiting.values()) // 2)
        elif items > 2:  # a server that takes no batch at all is for the circuit breaker
            stated = error_hints.item_limit(error_hints.text_of(reply.body), items)
            lesson = lesson._replace(max_items=stated or (items + 1) // 2)
        batches = int(len(parts) > 2)
    elif cause is Cause.BAD_ITEM and len(resent) > _SPLITS:
        batches = _SPLITS
    elif circumstances.are_calls_scarce and problem.name in _MAY_PASS and not own_results:
        batches = int(cause is not Cause.BAD_ITEM and _is_first_batch(failure))
    return Plan(
        results, lesson._replace(failures=0) if batches else lesson, batches, warning=warning
    )


def _refused(failure: Failure, circumstances: Circumstances, refusal: Response) -> Plan:
    """A 429, 503 or 401 that seems to be for any call. Each caller gets it.

    But a 503 may follow work, so a write gets an error in its place. And where the batch itself
    may be the cause, the smallest part is first tried alone.
    """
    verdict, _, parts, waiting, own_results = failure
    is_429, retries = refusal.status == 429, circumstances.retries
    # With `throttle.retries`, the user has said that a 429 comes before any work.
    outcome = Outcome.NOT_RUN if is_429 and retries else verdict.outcome
    problem = _problem(failure, outcome, circumstances)
    hides_writes = verdict.cause is Cause.UNAVAILABLE and outcome is Outcome.UNKNOWN
    results: dict[int, Result] = {
        at: own_results.get(at) or (problem if hides_writes and not parts[at].is_read else refusal)
        for at in waiting
    }
    if refusal.status == 401:
        return Plan(results, Lesson())
    names_size = (
        error_hints.quota_counts_size(error_hints.text_of(refusal.body)) if is_429 else False
    )
    lesson = Lesson(pauses=True, quota_counts_size=bool(names_size))
    may_be_size = circumstances.quota_may_count_size and (
        circumstances.was_refused_lately if names_size is None else names_size
    )
    is_long, is_bare = _is_long(refusal, circumstances), is_429 and not asks_to_wait(refusal)
    is_lasting = circumstances.is_refusal_lasting
    resent = _resendable(failure, outcome, circumstances)
    if circumstances.trial_passed is not None:
        if not circumstances.trial_passed:
            return Plan(results, lesson._replace(pauses=is_long))
        failures = _BARE_429_WEIGHT if is_bare else int(is_long or is_lasting)
        batches = _SPLITS if may_be_size or is_long else int(_is_first_batch(failure))
        lesson = Lesson(failures, quota_counts_size=is_long)
        return Plan(results | dict.fromkeys(resent, problem), lesson, batches)
    retries_left = retries - max((each.tries.retries for each in waiting.values()), default=0)
    if may_be_size and retries and not is_long:  # they first wait as they were told to
        # Single calls use all that a quota of tokens has left, so the last retry makes those.
        return Plan(results, lesson, len(parts) if retries_left <= 1 and names_size else _SPLITS)
    will_retry = is_429 and retries_left > 0
    if not (is_long or may_be_size or ((is_bare or is_lasting) and not will_retry)):
        return Plan(results, lesson)
    if not resent:  # so only later requests can show whether single calls pass
        is_likely = (may_be_size and names_size) or is_lasting
        return Plan(results, lesson._replace(failures=FAILURES_TO_OPEN if is_likely else 0))
    smallest = min(resent, key=lambda position: len(parts[position].content))
    lesson = lesson._replace(control=[smallest], pauses=not is_long)
    return Plan({smallest: problem}, lesson, is_trial=True)


def _resendable(failure: Failure, outcome: Outcome, circumstances: Circumstances) -> list[int]:
    return [
        position
        for position, attempt in failure.waiting.items()
        if attempt.is_waiting and retry.may_resend(attempt, outcome, circumstances.now)
    ]


def _is_first_batch(failure: Failure) -> bool:
    return all(attempt.mode is SendMode.BATCH for attempt in failure.waiting.values())


def _is_long(refusal: Response, circumstances: Circumstances) -> bool:
    limit = _LONG_WAIT_IF_SIZE_MAY_COUNT if circumstances.quota_may_count_size else _LONG_WAIT
    return retry_delay(refusal, 0) > limit


def _status(reply: Response | Problem) -> int:
    return reply.status if isinstance(reply, Response) else 0


def _problem(failure: Failure, outcome: Outcome, circumstances: Circumstances) -> Problem:
    """The proxy's own error, which holds nothing of the reply but its status and its wait."""
    reply = failure.reply
    if isinstance(reply, Problem):
        return reply
    name = "batch_refused" if outcome is Outcome.NOT_RUN else "bad_reply"
    detail = f"The batch call got status {reply.status}, and no certain answer for this request."
    kept = [each for each in reply.headers if each[0].lower() in circumstances.refusal_headers]
    return Problem(name, detail, outcome, kept)
