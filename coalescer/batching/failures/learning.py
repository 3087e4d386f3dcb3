"""What one target remembers of its failed batches, and whom it therefore sends direct."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from coalescer.batching.caller import Attempt
from coalescer.batching.context import Context
from coalescer.batching.direct_check import DirectCheck, is_outage
from coalescer.batching.failures import quarantine
from coalescer.batching.failures.circuit_breaker import CircuitBreaker, Scope
from coalescer.batching.failures.recovery import Failure, Lesson
from coalescer.dialects.parts import Lane, Part, Reason
from coalescer.dialects.verdict import FOR_SIZE, Cause
from coalescer.errors import Problem
from coalescer.messages import Response
from coalescer.scheduler.conditions import Conditions
from coalescer.wire.dates import retry_delay

_LATELY_SECONDS = 120.0  # two periods of the usual quota
_WAITS_UNTIL_LASTING = 2
_SHORTEST_WAIT, _LONGEST_WAIT = 1.0, 10.0
_MAX_LANES = 4096
_NOT_BATCHABLE = (
    "the service refuses one kind of request inside a batch; list it under `exclude` or "
    "`exclude_methods`"
)


class _Refusals(NamedTuple):
    """A lane's 429s and 503s for whole batches."""

    last: float
    wait_ends: float
    waits: int  # that have ended in another refusal, with no success between them


class Learner:
    def __init__(self, context: Context, conditions: Conditions) -> None:
        self.breaker = CircuitBreaker(context.dialect, lambda: context.target)
        self._dialect = context.dialect
        self._size_limits = conditions.size_limits
        self._paces = conditions.limits.paces
        self._quarantine = quarantine.Quarantine()
        self._refusals: OrderedDict[int, _Refusals] = OrderedDict()  # by the lane's hash

    def reason_to_go_direct(self, attempt: Attempt, now: float) -> Reason | None:
        if self.breaker.is_open(attempt.part, now):
            return Reason.BATCH_UNAVAILABLE
        is_suspect = self._quarantine.records and self._quarantine.holds(attempt, now)
        return Reason.SUSPECT if is_suspect else None

    def note_success(self, part: Part, now: float) -> None:
        self.breaker.note_success(part, now)
        self._forget_waits(part.lane)

    def note_not_batchable(self, parts: Sequence[Part], now: float) -> None:
        for part in parts:
            self.breaker.open(Scope.OPERATION, part, _NOT_BATCHABLE, now)

    def note_single_reply(self, part: Part, body: bytes, now: float) -> None:
        if why := self._dialect.why_unsafe(part, body):
            self.breaker.open(Scope.UNSAFE, part, why, now)

    def note_refusal(self, lane: Lane, refusal: Response, now: float) -> tuple[bool, bool]:
        """Whether the lane was refused lately, and whether waiting has proved to be no use."""
        wait_ends = now + min(max(retry_delay(refusal, 0), _SHORTEST_WAIT), _LONGEST_WAIT)
        before, refusals = self._refusals.pop(hash(lane), None), _Refusals(now, wait_ends, 0)
        is_recent = before is not None and now - before.last < _LATELY_SECONDS
        if before and is_recent:
            is_early = now < before.wait_ends
            refusals = (
                before._replace(last=now) if is_early else refusals._replace(waits=before.waits + 1)
            )
        self._refusals[hash(lane)] = refusals
        if len(self._refusals) > _MAX_LANES:
            self._refusals.popitem(last=False)
        return is_recent, refusals.waits >= _WAITS_UNTIL_LASTING

    def learn(self, lesson: Lesson, failure: Failure, part: Part, now: float) -> DirectCheck | None:
        """`part` is a write if the batch has one. The check is for the attempts that follow."""
        verdict, reply = failure.verdict, failure.reply
        if isinstance(reply, Response) and verdict.status:
            reply = replace(reply, status=verdict.status)
        self._size_limits.lower(part.lane, lesson.max_items, lesson.max_bytes, now)
        if lesson.quota_counts_size:
            self._paces.dismiss(now)
        if lesson.has_lost_writes:
            why = self._why(part.lane, reply)
            self.breaker.open(Scope.WRITES, part, why, now, is_confirmed=False)
        if lesson.parts_to_check:
            return DirectCheck(
                part, verdict.cause, reply, lesson.weight, len(lesson.parts_to_check)
            )
        if lesson.weight:
            why = self._why(part.lane, reply)
            self.breaker.note_failure(part, lesson.weight, why, now, is_confirmed=False)
        return None

    def note_direct_call(self, attempt: Attempt, status: int, now: float) -> None:
        """For a request that a failure has sent direct. `status` is 0 if no answer came."""
        check, attempt.check = attempt.check, None
        if check:
            self._note_check(check, attempt, status, now)
        if attempt.reason is Reason.BATCH_UNAVAILABLE:
            self.breaker.note_direct_call(attempt.part, now, has_failed=is_outage(status))
        elif attempt.reason is Reason.SUSPECT and status:
            self._quarantine.note(quarantine.keys_of(attempt), now, is_good=status < 400)
        if is_outage(status):
            self._forget_waits(attempt.part.lane)

    def _note_check(self, check: DirectCheck, attempt: Attempt, status: int, now: float) -> None:
        part = check.part
        if check.blames_batch(status) and check.weight:
            why = self._why(part.lane, check.reply)
            if check.cause is Cause.NO_ENDPOINT:
                self.breaker.open(Scope.ENDPOINT, part, why, now)
            else:
                self.breaker.note_failure(part, check.weight, why, now, is_confirmed=True)
        if check.cause in (Cause.BAD_ITEM, *FOR_SIZE):
            if check.is_same_error(status):  # so a limit that it named may be one request's own
                self._size_limits.lift(part.lane)
            for caller in check.callers_to_blame(quarantine.keys_of(attempt), status):
                self._quarantine.note(caller, now, is_good=False)

    def _forget_waits(self, lane: Lane) -> None:
        if self._refusals and (refusals := self._refusals.get(hash(lane))):
            self._refusals[hash(lane)] = refusals._replace(waits=0)

    def _why(self, lane: Lane, reply: Response | Problem) -> str:
        if isinstance(reply, Response):
            return self._dialect.why_refused(lane, reply)
        return f"batch calls get no usable reply ({reply.name})"
