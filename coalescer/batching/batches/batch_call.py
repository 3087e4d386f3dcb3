"""Sending one batch, and telling each of its callers what came of its part."""

import asyncio
import time
from collections.abc import Mapping

from coalescer.batching.batches.sent_batch import SentBatch
from coalescer.batching.call import CallKind
from coalescer.batching.caller import Result
from coalescer.batching.context import Context
from coalescer.batching.failures import recovery, review
from coalescer.batching.failures.circuit_breaker import Scope
from coalescer.batching.failures.learning import Learner
from coalescer.batching.failures.recovery import Circumstances, Failure, Plan
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, Reason, RolledBack
from coalescer.dialects.verdict import FOR_ANY_CALL, Verdict
from coalescer.errors import MalformedError, Outcome, Problem
from coalescer.messages import Request, Response
from coalescer.telemetry.logs import log_internal_error
from coalescer.wire.dates import retry_delay

_MOST_FAILED_POLLS = 3
_FAILED_POLL_DELAY = 0.5
_SHORTEST_POLL_DELAY = 0.05  # whatever the upstream says, a poll loop must not spin
_SUSPENDED = Direct(Reason.BATCH_UNAVAILABLE, "batching was suspended while it waited")
_TOO_RISKY = (Scope.WRITES, Scope.UNSAFE)  # even for a batch that has been put together already


class BatchCall:
    def __init__(self, sent: SentBatch, context: Context, learner: Learner) -> None:
        self._sent = sent
        self._context = context
        self._dialect = context.dialect
        self._learner = learner
        self._breaker = learner.breaker
        # It stands for the batch in the circuit breaker, where writes have a circuit of their own.
        self._part = next((part for part in sent.parts if not part.is_read), sent.parts[0])
        self._outcome = Outcome.NOT_RUN  # of the parts, should the proxy itself fail

    async def run(self) -> None:
        """Every attempt is settled when this returns."""
        sent, breaker, now = self._sent, self._breaker, time.monotonic()
        try:
            if sent.is_one_read:
                sent.settle(0, await sent.fetch(CallKind.DIRECT, sent.parts[0].request))
                sent.permit.was_answered = True
            elif not sent.is_group and breaker.is_open(self._part, now, _TOO_RISKY):
                sent.settle_rest(_SUSPENDED)
            else:
                with breaker.probing(self._part, now):
                    failure = await self._send()
                if failure:
                    await self._recover(failure)
        except Problem as problem:
            sent.settle_rest(problem)
        except Exception as error:
            detail = "The proxy failed to handle the batch."
            breaker.note_failure(self._part, 1, detail, time.monotonic(), is_confirmed=True)
            sent.settle_rest(Problem("bad_reply", detail, self._outcome))
            log_internal_error(error, target=self._context.target.name)
        finally:
            sent.close()

    async def _send(self) -> Failure | None:
        """Settles those whom the reply answers."""
        sent, dialect = self._sent, self._dialect
        batch = dialect.encode(sent.parts)
        self._outcome = Outcome.UNKNOWN
        try:
            reply = await sent.fetch(CallKind.BATCH, batch.request)
            try:
                decoded = dialect.decode(batch, reply)
            except MalformedError:
                return self._failure(await self._verdict(batch, reply), reply)
            self._review(decoded)
            if verdict := review.verdict_if_all_failed(decoded, reply.status, sent.parts):
                return self._failure(verdict, reply, review.own_results(decoded, sent.parts))
            sent.permit.was_answered = True
            self._learner.note_success(self._part, time.monotonic())
            if reply.status in (429, 503):
                sent.pause(reply)
            self._apply(decoded)
            await self._follow(batch, decoded)
        except Problem as problem:
            return self._failure(Verdict(problem.outcome), problem)
        return self._failure(decoded.rest, reply) if sent.unsettled else None

    async def _verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        verdict = self._dialect.verdict(batch, reply)
        if verdict.outcome is Outcome.UNKNOWN and (
            probe := self._dialect.probe(batch, reply, verdict)
        ):
            try:
                request = next(probe)
                while True:
                    request = probe.send(await self._sent.follow_up(request))
            except StopIteration as end:
                verdict = end.value
            except Problem:
                pass  # the doubt stays
        return verdict

    def _review(self, decoded: Decoded) -> None:
        """Take out the answers that nobody may have, and note what the reply shows of batching."""
        parts, results, now = self._sent.parts, decoded.results, time.monotonic()
        if decoded.is_unsafe:
            self._breaker.open(Scope.UNSAFE, self._part, decoded.complaint, now)
        elif self._part.is_read and self._breaker.is_open(self._part, now, (Scope.UNSAFE,)):
            results.update(dict.fromkeys(results, _SUSPENDED))  # another reply has shown it since
        review.withhold_unfit_answers(decoded, parts)
        if decoded.complaint and not decoded.is_unsafe:
            self._context.notices.say("unexpected_reply", decoded.complaint, decoded.complaint)
        self._learner.note_not_batchable([parts[at] for at in decoded.not_batchable], now)

    async def _follow(self, batch: BatchRequest, decoded: Decoded) -> None:
        """Poll and page. The parts are running, so no failure here means "not run"."""
        sent, follow, uri, failures = self._sent, decoded.follow, None, 0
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
                reply = await sent.follow_up(Request("GET", uri, sent.lane.headers))
                decoded = self._dialect.decode(batch, reply)
            except (Problem, MalformedError) as error:
                if isinstance(error, Problem) and error.name == "rate_limited":
                    raise _not_ready() from None
                failures += 1
                if failures == _MOST_FAILED_POLLS:
                    detail = "The batch's results could not be fetched."
                    raise Problem("bad_reply", detail, Outcome.UNKNOWN) from None
                delay = retry_delay(reply, _FAILED_POLL_DELAY) if reply else _FAILED_POLL_DELAY
                follow = follow._replace(url=None, delay=delay)
            else:
                self._review(decoded)
                self._apply(decoded)
                follow, failures = decoded.follow, 0

    def _apply(self, decoded: Decoded) -> None:
        """A part whose outcome is unknown stays unsettled, for the recovery."""
        sent = self._sent
        for position, result in decoded.results.items():
            if position not in sent.unsettled:
                continue
            if type(result) is Response and result.status == 429 and self._dialect.throttles_calls:
                sent.pause(result)
            if isinstance(result, Response) or (isinstance(result, Direct) and not sent.is_group):
                sent.settle(position, result)
            elif isinstance(result, RolledBack):
                sent.settle(position, _rolled_back(result))
            elif result is Outcome.NOT_RUN:
                sent.settle(position, Problem("bad_reply", "The batch stopped before this part."))

    def _failure(
        self, verdict: Verdict, reply: Response | Problem, own: Mapping[int, Result] | None = None
    ) -> Failure:
        return Failure(verdict, reply, self._sent.parts, self._sent.waiting(), own or {})

    async def _recover(self, failure: Failure) -> None:
        sent, now = self._sent, time.monotonic()
        retries = self._context.target.throttle.retries
        circumstances = Circumstances(now, self._dialect, retries, sent.are_calls_scarce())
        if failure.verdict.cause in FOR_ANY_CALL and isinstance(failure.reply, Response):
            lately, lasting = self._learner.note_refusal(sent.lane, failure.reply, now)
            circumstances = circumstances._replace(
                was_refused_lately=lately, is_refusal_lasting=lasting
            )
        if trial := self._carry_out(recovery.recover(failure, circumstances), failure):
            sent.close()  # the trial may need this batch's slot
            has_passed = await trial
            failure = failure._replace(waiting=sent.waiting())
            circumstances = circumstances._replace(now=time.monotonic(), trial_passed=has_passed)
            self._carry_out(recovery.recover(failure, circumstances), failure)

    def _carry_out(self, plan: Plan, failure: Failure) -> asyncio.Future[bool] | None:
        """For a trial, returns whether it will have passed."""
        sent, lesson = self._sent, plan.lesson
        check = self._learner.learn(lesson, failure, self._part, time.monotonic())
        if check and plan.is_trial:
            check.trial = self._context.loop.create_future()
        for position in lesson.parts_to_check:
            failure.waiting[position].check = check
        if lesson.pauses and isinstance(failure.reply, Response):
            sent.pause(failure.reply)
        sent.split(plan.batches)
        if plan.warning:
            self._context.events.batch_failed(sent.permit, plan.warning)
        for position, result in plan.results.items():
            sent.settle(position, result)
        return check.trial if check else None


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
