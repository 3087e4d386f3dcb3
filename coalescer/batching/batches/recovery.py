"""What becomes of a batch that the upstream refused as a whole.

    the cause                        what is done
    it turns all calls away          each caller gets the refusal, unless its write may have run
    the batch holds too many items   the lane's size limit is lowered, and the batch is cut to fit
    a quota has too little left      the smallest part is tried, and then smaller batches
    a 429 that names no wait         the smallest part is tried; if it passes, a batch once more
    one part may be bad              smaller batches, and at last direct calls
    anything else                    direct calls, and the circuit breaker counts a failure

`failures.retry` decides who gets a further attempt, and this prepares them. The one part that it
sends itself is that smallest one, which a 429 has shown not to have run.
"""

import time

from msgspec.structs import replace

from coalescer.batching.batches.sent_batch import SentBatch
from coalescer.batching.call import CallKind
from coalescer.batching.context import Context
from coalescer.batching.failures import retry
from coalescer.batching.failures.circuit_breaker import CircuitBreaker
from coalescer.batching.failures.oversize import OversizeDetector
from coalescer.batching.handling import BY_ITSELF
from coalescer.batching.probe import Probe
from coalescer.dialects.common import limit_errors, refusals
from coalescer.dialects.common.refusals import Refusal, Trouble
from coalescer.dialects.parts import Reason
from coalescer.errors import Outcome, Problem
from coalescer.messages import Response, without
from coalescer.scheduler.estimators.learned_pace import LearnedPaces
from coalescer.scheduler.limits.size_limits import SizeLimits

_SPLITS = 4  # one bad part in 64 then costs 13 calls, not 65
_UNCLEAR = (Trouble.UNCLEAR, Trouble.THROTTLE)
_OF_THE_BATCH_CALL = frozenset({"content-length", "set-cookie"})


class Recovery:
    def __init__(
        self,
        context: Context,
        breaker: CircuitBreaker,
        size_limits: SizeLimits,
        paces: LearnedPaces,
    ) -> None:
        self._context = context
        self._breaker = breaker
        self._size_limits = size_limits
        self._paces = paces
        self._oversize = OversizeDetector()

    async def after_refusal(self, sent: SentBatch, refusal: Refusal, reply: Response) -> None:
        """Raises the Problem for those whom it does not settle."""
        if refusal.trouble is Trouble.PERHAPS_SIZE:
            is_size = await self._is_refused_for_size(sent, reply)
            refusal = refusals.TOO_MANY if is_size else refusals.UNEXPLAINED
        trouble, reply = refusal.trouble, replace(reply, status=refusal.status or reply.status)
        dialect = self._context.dialect
        if trouble is Trouble.UNCLEAR and reply.status == 429 and dialect.throttles_batches:
            trouble = Trouble.THROTTLE
        if trouble is Trouble.SIZE and not sent.is_group:
            self._lower_size_limit(sent, reply)
            if len(sent.parts) <= 2:  # sent singly, they show whether one alone is too large
                trouble = Trouble.PART if refusal.outcome is Outcome.NOT_RUN else Trouble.MAYBE
        # A group is never sent as direct calls, so the refusal is the best answer that it can get.
        if refusal.is_general or (sent.is_group and trouble in _UNCLEAR):
            if reply.status == 429 and not sent.is_group:
                await self.after_throttle(sent, reply, may_be_the_batch=trouble is Trouble.THROTTLE)
            _pass_on(sent, refusal, reply)
        elif trouble is Trouble.SIZE and not sent.is_group:
            sent.split(1)
        elif trouble is Trouble.PART and len(sent.parts) > _SPLITS:
            sent.split(_SPLITS)
        elif trouble in (*_UNCLEAR, Trouble.PART):
            attempts = [*sent.attempts()]
            probe = Probe(sent.lane, trouble, reply, len(attempts))
            for attempt in attempts:
                attempt.probe = probe
        else:
            self._breaker.note_failure(sent.lane, trouble, reply, time.monotonic())
        if sent.unsettled:
            name = "batch_refused" if refusal.outcome is Outcome.NOT_RUN else "bad_reply"
            detail = f"The batch call got status {reply.status} and no batch reply."
            lasting = dialect.refusal_headers
            kept = [header for header in reply.headers if header[0].lower() in lasting]
            raise Problem(name, detail, refusal.outcome, kept)

    async def after_throttle(
        self, sent: SentBatch, throttled: Response, *, may_be_the_batch: bool = False
    ) -> None:
        """After a 429 for the whole batch. If this returns, those who still wait are to get it."""
        now, context = time.monotonic(), self._context
        may_be_its_size = context.dialect.counts_items and self._oversize.suspects(
            sent.lane, throttled, now
        )
        is_volume = limit_errors.counts_volume(limit_errors.text_of(throttled.body))
        if is_volume:
            self._paces.dismiss(now)
        retries = context.target.throttle.retries
        most_used = max(each.tries.retries for each in sent.attempts())
        if may_be_its_size and retries:  # they first wait as they were told to
            # Single calls use all that a quota of tokens has left, so the last retry makes those.
            sent.split(len(sent.parts) if most_used + 1 >= retries and is_volume else _SPLITS)
            return
        is_worth_trying = may_be_its_size or (may_be_the_batch and most_used >= retries)
        if not (is_worth_trying and await self._smallest_passes(sent)):
            return
        if may_be_the_batch:
            self._breaker.note_failure(sent.lane, Trouble.THROTTLE, throttled, time.monotonic())
        if may_be_its_size:
            sent.split(_SPLITS)
        else:
            for attempt in sent.attempts():
                attempt.next_split = None if attempt.tries.resends else retry.REJOIN
        raise Problem("batch_refused", "The batch was throttled, though a single call was not.")

    async def _smallest_passes(self, sent: SentBatch) -> bool:
        """Send one part by itself, and settle it."""
        smallest = min(sent.unsettled, key=lambda at: len(sent.parts[at].content))
        attempt = sent.unsettled[smallest][0]
        attempt.handling = BY_ITSELF[Reason.RESENT]
        self._context.events.request_retried(attempt.caller, retry.THROTTLED)
        try:
            answer = await sent.follow_up(CallKind.DIRECT, sent.parts[smallest].request)
        except Problem as problem:
            sent.settle(smallest, problem)
            return False
        sent.settle(smallest, answer)
        return answer.status != 429

    def _lower_size_limit(self, sent: SentBatch, reply: Response) -> None:
        """Not to one item: a server that takes no batches is for the circuit breaker."""
        if (items := sum(part.items for part in sent.parts)) > 2:
            stated = limit_errors.stated_limit(limit_errors.text_of(reply.body), items)
            most, cause = stated or (items + 1) // 2, limit_errors.fingerprint(reply)
            self._size_limits.lower(sent.lane, most, cause, time.monotonic())

    async def _is_refused_for_size(self, sent: SentBatch, reply: Response) -> bool:
        """Whether as many parts that do nothing get the same refusal, while one does not."""
        dialect = self._context.dialect
        for count, must_be_refused in ((1, False), (len(sent.parts), True)):
            try:
                answer = await sent.follow_up(
                    CallKind.FOLLOW_UP, dialect.size_probe(sent.lane, count)
                )
            except Problem:
                return False
            if dialect.is_same_refusal(reply, answer) != must_be_refused:
                return False
        return True


def _pass_on(sent: SentBatch, refusal: Refusal, reply: Response) -> None:
    answer = replace(reply, headers=without(reply.headers, _OF_THE_BATCH_CALL))
    for position in [*sent.unsettled]:
        if refusal.outcome is Outcome.NOT_RUN or sent.parts[position].is_read:
            sent.settle(position, answer)
