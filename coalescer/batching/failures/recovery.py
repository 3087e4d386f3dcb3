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
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from coalescer.batching.caller import Attempt, Result
from coalescer.batching.failures import retry
from coalescer.batching.failures.circuit_breaker import FAILURES_TO_OPEN
from coalescer.batching.failures.quoting import QuotationCheck
from coalescer.dialects.base import Dialect
from coalescer.dialects.common import error_hints
from coalescer.dialects.parts import Part
from coalescer.dialects.verdict import FOR_ANY_CALL, FOR_SIZE, Cause, Verdict
from coalescer.errors import Outcome, Problem
from coalescer.messages import Response, without
from coalescer.scheduler.window import SendMode
from coalescer.wire.dates import asks_to_wait, retry_delay

_SPLITS = 4  # one bad part in 64 then costs 13 calls, not 65
_OF_THE_BATCH_CALL = frozenset({"content-length", "set-cookie"})
_TRANSIENT = frozenset({"upstream_unreachable", "upstream_broke", "bad_reply"})
_BARE_429_WEIGHT = 0.25  # most throttles pass, but some gateways throttle nothing but batches


class Failure(NamedTuple):
    verdict: Verdict
    reply: Response | Problem
    parts: Sequence[Part]  # all of the batch's
    waiting: Mapping[int, Attempt]  # by position, those with no answer
    own_results: Mapping[int, Result]  # that the reply has for some of those


class Circumstances(NamedTuple):
    now: float
    dialect: Dialect
    retries: int = 0  # `throttle.retries`
    are_calls_scarce: bool = False  # a call for each part would have to wait for the limits
    was_refused_lately: bool = False  # the lane has had a 429 or 503 for a whole batch
    is_refusal_lasting: bool = False  # its batches are refused even after they have waited
    trial_passed: bool | None = None


class Lesson(NamedTuple):
    weight: float = 0  # as a failure, for the circuit breaker
    parts_to_check: Sequence[int] = ()  # if any, it counts only if they fare better directly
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
    verdict, reply, parts, _, own_results = failure
    if isinstance(reply, Problem):
        return _failed(failure, circumstances)
    # A group is never sent as direct calls, so a 401 is the best answer that it can get.
    is_group = parts[0].step is not None
    is_group_unauthorized = is_group and (reply.status, verdict.outcome) == (401, Outcome.NOT_RUN)
    if not (verdict.cause in FOR_ANY_CALL or is_group_unauthorized):
        return _failed(failure, circumstances)
    check = QuotationCheck(parts)
    if not (is_group or own_results) and check.withheld_from(reply.body):
        plan = _failed(failure, circumstances)
        return plan._replace(lesson=plan.lesson._replace(pauses=not _is_long(reply, circumstances)))
    headers = without(reply.headers, _OF_THE_BATCH_CALL | check.quoting_headers(reply.headers))
    return _refused(failure, circumstances, replace(reply, headers=headers))


def _failed(failure: Failure, circumstances: Circumstances) -> Plan:
    verdict, _, parts, waiting, own_results = failure
    cause, problem = verdict.cause, _problem(failure, verdict.outcome, circumstances)
    results = {position: own_results.get(position, problem) for position in waiting}
    has_lost_writes = verdict.outcome is Outcome.UNKNOWN and any(
        not parts[position].is_read for position in waiting if position not in own_results
    )
    is_unexplained = cause in (Cause.UNKNOWN, Cause.NO_RESULT) and problem.name != "batch_refused"
    warning = problem if has_lost_writes or (is_unexplained and not own_results) else None
    if len(waiting) < len(parts):  # the batch worked for the others
        return Plan(results, Lesson(has_lost_writes=has_lost_writes), warning=warning)
    if cause is Cause.FORBIDDEN:
        return Plan(results, Lesson(FAILURES_TO_OPEN))
    resent = _resendable(failure, verdict.outcome, circumstances)
    limits, batches = (math.inf, math.inf), 0
    if cause in FOR_SIZE:
        limits, batches = _size_limits(failure, will_be_tested=bool(resent)), int(len(resent) > 2)
    elif cause is Cause.BAD_ITEM:
        batches = _SPLITS if len(resent) > _SPLITS else 0
    elif circumstances.are_calls_scarce and problem.name in _TRANSIENT and not own_results:
        batches = int(bool(resent) and not _was_resent_together(failure))
    # The next batches will tell more. And with no direct call to tell, an item's error is its own.
    weight = 0 if batches or (cause is Cause.BAD_ITEM and not resent) else 1
    return Plan(results, Lesson(weight, resent, has_lost_writes, *limits), batches, warning=warning)


def _size_limits(failure: Failure, *, will_be_tested: bool) -> tuple[float, float]:
    """The most items and the most bytes."""
    assert isinstance(failure.reply, Response)
    items, text = sum(part.items for part in failure.parts), error_hints.text_of(failure.reply.body)
    if failure.parts[0].step:
        return math.inf, math.inf
    if failure.verdict.cause is Cause.TOO_MANY_BYTES:
        return math.inf, sum(attempt.size for attempt in failure.waiting.values()) // 2
    # "At most 2 items" may be about one request's own list, which only a resend can show. And a
    # server that takes no batch at all is for the circuit breaker.
    if items <= 2 or not (will_be_tested or error_hints.is_too_large(text)):
        return math.inf, math.inf
    return error_hints.item_limit(text, items) or (items + 1) // 2, math.inf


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
    if refusal.status == 401:  # the credential may be good for single calls alone
        return Plan(results, Lesson(0 if parts[0].step else FAILURES_TO_OPEN))
    names_size = is_429 and error_hints.quota_counts_size(error_hints.text_of(refusal.body))
    may_be_size = circumstances.dialect.quota_may_count_size and (
        circumstances.was_refused_lately if names_size is None else names_size
    )
    is_long, is_bare = _is_long(refusal, circumstances), is_429 and not asks_to_wait(refusal)
    is_lasting = circumstances.is_refusal_lasting
    resent = _resendable(failure, outcome, circumstances)
    if circumstances.trial_passed:
        weight = _BARE_429_WEIGHT if is_bare else int(is_long or is_lasting)
        batches = _SPLITS if may_be_size or is_long else int(not _was_resent_together(failure))
        lesson = Lesson(weight, quota_counts_size=is_long)
        return Plan(results | dict.fromkeys(resent, problem), lesson, batches)
    if circumstances.trial_passed is False:
        return Plan(results, Lesson())
    # A long wait pauses the lane only once a single call has been told to wait too.
    lesson = Lesson(pauses=not is_long, quota_counts_size=bool(names_size))
    retries_left = retries - max((each.tries.retries for each in waiting.values()), default=0)
    if may_be_size and retries and not is_long:
        # They first wait as they were told to. On the last retry each goes alone, so that as many
        # pass as the quota has room for.
        return Plan(results, lesson, len(parts) if retries_left <= 1 and names_size else _SPLITS)
    will_retry = is_429 and retries_left > 0
    if not (is_long or may_be_size or ((is_bare or is_lasting) and not will_retry)):
        return Plan(results, lesson)
    if not resent:  # so only later requests can show whether single calls pass
        is_likely = (may_be_size and names_size) or is_lasting
        return Plan(results, lesson._replace(weight=FAILURES_TO_OPEN if is_likely else 0))
    smallest = min(resent, key=lambda position: len(parts[position].content))
    return Plan({smallest: problem}, lesson._replace(parts_to_check=[smallest]), is_trial=True)


def _resendable(failure: Failure, outcome: Outcome, circumstances: Circumstances) -> list[int]:
    return [
        position
        for position, attempt in failure.waiting.items()
        if attempt.is_waiting and retry.may_resend(attempt, outcome, circumstances.now)
    ]


def _was_resent_together(failure: Failure) -> bool:
    return any(attempt.mode is SendMode.SPLIT for attempt in failure.waiting.values())


def _is_long(refusal: Response, circumstances: Circumstances) -> bool:
    return retry_delay(refusal, 0) > circumstances.dialect.longest_trusted_wait


def _problem(failure: Failure, outcome: Outcome, circumstances: Circumstances) -> Problem:
    """The proxy's own error, which holds nothing of the reply but its status and its wait."""
    reply = failure.reply
    if isinstance(reply, Problem):
        return reply
    name = "batch_refused" if outcome is Outcome.NOT_RUN else "bad_reply"
    detail = f"The batch call got status {reply.status}, and no certain answer for this request."
    kept = [
        each for each in reply.headers if each[0].lower() in circumstances.dialect.refusal_headers
    ]
    return Problem(name, detail, outcome, kept)
