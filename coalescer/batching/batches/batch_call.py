"""Sending one batch, and telling each of its callers what came of its part."""

import asyncio
import time

from coalescer.batching.batches.recovery import Recovery
from coalescer.batching.batches.sent_batch import SentBatch
from coalescer.batching.call import CallKind
from coalescer.batching.context import Context
from coalescer.batching.failures.circuit_breaker import CircuitBreaker
from coalescer.dialects.common.refusals import Refusal, Trouble
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, Follow, Reason, RolledBack
from coalescer.errors import MalformedError, Outcome, Problem
from coalescer.messages import Request, Response
from coalescer.telemetry.logs import log_internal_error
from coalescer.wire.dates import retry_delay

_MOST_FAILED_POLLS = 3
_FAILED_POLL_DELAY = 0.5
_SHORTEST_POLL_DELAY = 0.05  # whatever the upstream says, a poll loop must not spin
_MAY_PASS = frozenset({"upstream_unreachable", "upstream_broke", "bad_reply"})
_UNSAFE = Direct(Reason.BATCH_UNAVAILABLE, "batching proved unsafe while it waited")


class BatchCall:
    def __init__(
        self, sent: SentBatch, context: Context, breaker: CircuitBreaker, recovery: Recovery
    ) -> None:
        self._sent = sent
        self._context = context
        self._dialect = context.dialect
        self._breaker = breaker
        self._recovery = recovery
        self._outcome = Outcome.NOT_RUN  # of the parts, should the proxy itself fail

    async def run(self) -> None:
        """Every attempt is settled when this returns."""
        sent = self._sent
        try:
            if sent.is_one_read:
                sent.settle(0, await sent.fetch(CallKind.DIRECT, sent.parts[0].request))
                sent.permit.was_answered = True
            elif self._breaker.is_open_for_good(sent.lane):
                for position in [*sent.unsettled]:
                    sent.settle(position, _UNSAFE)
            else:
                await self._send()
        except Problem as problem:
            self._fail_rest(problem)
        except Exception as error:
            log_internal_error(error, target=self._context.target.name)
            detail = "The proxy failed to handle the batch."
            self._fail_rest(Problem("bad_reply", detail, self._outcome))
        finally:
            sent.close()

    async def _send(self) -> None:
        sent, dialect = self._sent, self._dialect
        batch = dialect.encode(sent.parts)
        self._outcome = Outcome.UNKNOWN
        reply = await sent.fetch(CallKind.BATCH, batch.request)
        try:
            decoded = dialect.decode(batch, reply)
        except MalformedError:
            await self._recovery.after_refusal(sent, dialect.refusal(batch, reply), reply)
            return
        if decoded.is_unsafe:
            self._breaker.open_for_good(sent.lane, decoded.complaint)
        elif decoded.complaint:
            self._context.notices.say("unexpected_reply", decoded.complaint, decoded.complaint)
        if decoded.one_part_may_be_why:
            await self._recovery.after_refusal(sent, Refusal(decoded.rest, Trouble.PART), reply)
            return
        if decoded.results or decoded.follow:
            sent.permit.was_answered = True
            self._breaker.note_success(sent.lane)
        else:
            self._breaker.note_failure(sent.lane, Trouble.MAYBE, reply, time.monotonic())
        if reply.status == 429 and _is_all_throttled(decoded, len(sent.parts)):
            await self._recovery.after_throttle(sent, reply)
        self._apply(decoded)
        if decoded.follow:
            await self._follow(batch, decoded.follow)
        if sent.unsettled:
            refused = decoded.rest is Outcome.NOT_RUN
            detail = f"The batch reply (status {reply.status}) held no readable answer for it."
            raise Problem("batch_refused" if refused else "bad_reply", detail, decoded.rest)

    async def _follow(self, batch: BatchRequest, follow: Follow | None) -> None:
        """Poll and page. The parts are running, so no failure here means "not run"."""
        sent, uri, failures = self._sent, None, 0
        while follow and any(attempt.is_waiting for attempt in sent.attempts()):
            if follow.url is not None:
                uri = sent.own_uri(follow.url)
            if uri is None:
                detail = "The batch's results were not at the upstream's own origin."
                raise Problem("bad_reply", detail, Outcome.UNKNOWN)
            delay = max(follow.delay, _SHORTEST_POLL_DELAY)
            if time.monotonic() + delay >= sent.deadline:
                raise _not_ready()
            await asyncio.sleep(delay)
            reply = None
            try:
                reply = await sent.follow_up(
                    CallKind.FOLLOW_UP, Request("GET", uri, sent.lane.headers)
                )
                decoded = self._dialect.decode(batch, reply)
            except (Problem, MalformedError) as error:
                if isinstance(error, Problem) and error.name == "rate_limited":
                    raise _not_ready() from None
                failures += 1
                if failures == _MOST_FAILED_POLLS:
                    detail = "The batch's results could not be fetched."
                    raise Problem("bad_reply", detail, Outcome.UNKNOWN) from None
                delay = retry_delay(reply, _FAILED_POLL_DELAY) if reply else _FAILED_POLL_DELAY
                follow = Follow(None, delay)
            else:
                self._apply(decoded)
                follow, failures = decoded.follow, 0

    def _apply(self, decoded: Decoded) -> None:
        sent = self._sent
        for position, result in decoded.results.items():
            if position not in sent.unsettled:
                continue
            if type(result) is Response and result.status == 429:
                sent.note_throttled_part(result)
            if isinstance(result, Response) or (isinstance(result, Direct) and not sent.is_group):
                sent.settle(position, result)
            elif isinstance(result, RolledBack):
                sent.settle(position, _rolled_back(result))
            else:
                outcome = Outcome.NOT_RUN if result is Outcome.NOT_RUN else Outcome.UNKNOWN
                detail = "The batch reply did not say for certain what became of it."
                sent.settle(position, Problem("bad_reply", detail, outcome))

    def _fail_rest(self, problem: Problem) -> None:
        will_be_explained = any(each.next_split or each.probe for each in self._sent.attempts())
        if problem.name != "batch_refused" and not will_be_explained:
            self._context.events.batch_failed(self._sent.permit, problem)
            if problem.name in _MAY_PASS and self._sent.is_better_resent_whole():
                self._sent.split(1)
        self._sent.fail_rest(problem)


def _is_all_throttled(decoded: Decoded, parts: int) -> bool:
    results = decoded.results.values()
    return sum(isinstance(each, Response) and each.status == 429 for each in results) == parts


def _not_ready() -> Problem:
    detail = "The batch's results will not be ready within `timeout`."
    return Problem("timeout", detail, Outcome.UNKNOWN)


def _rolled_back(result: RolledBack) -> Problem:
    status = result.cause.status
    if result.failed_step:
        detail = f"Step {result.failed_step} failed with status {status}, so nothing was kept."
    else:
        error = result.cause.body[:1000].decode(errors="replace")
        detail = f"A step failed with status {status}, so nothing was kept. The error: {error}"
    return Problem("group_failed", detail)
