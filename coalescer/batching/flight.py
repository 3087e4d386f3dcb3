"""Sending one batch, and telling each of its callers what came of its part."""

import asyncio
import contextlib
import time
from typing import TYPE_CHECKING

from coalescer.batching import errands
from coalescer.batching.caller import DIRECT, MERGED, Caller, Handling
from coalescer.batching.fallback import Doubt
from coalescer.batching.window import Hold
from coalescer.dialects.common import limit_errors, refusals
from coalescer.dialects.common.headers import class_of
from coalescer.dialects.common.refusals import Refusal, Trouble
from coalescer.dialects.parts import (
    BatchRequest,
    Decoded,
    Direct,
    Follow,
    HeaderClass,
    Part,
    Reason,
    Result,
    RolledBack,
)
from coalescer.errors import MalformedError, Outcome, Problem
from coalescer.messages import Request, Response, without
from coalescer.telemetry.logs import log_internal_error, warn_sparingly
from coalescer.transport.memory import Reservation
from coalescer.wire.dates import retry_delay

if TYPE_CHECKING:
    from coalescer.batching.dispatcher import Dispatcher

_MOST_FAILED_POLLS = 3
_FAILED_POLL_DELAY = 0.5
_SHORTEST_POLL_DELAY = 0.05  # whatever the upstream says, a poll loop must not spin
_BATCH_ONLY = frozenset({"content-length", "set-cookie"})
# A spoiled batch is tried again as this many. One bad part in 64 then costs 13 calls, not 65.
_COHORTS = 4


class Flight:
    def __init__(self, leads: list[Caller], dispatcher: "Dispatcher") -> None:
        """Each lead supplies a part, for itself and for its identical reads."""
        self._dispatcher = dispatcher
        self._target, self._dialect = dispatcher.target, dispatcher.dialect
        self._parts = [lead.part for lead in leads]
        self._lane = self._parts[0].lane
        is_group = self._parts[0].step is not None
        self._is_plain = len(leads) == 1 and not is_group
        handling = DIRECT[Reason.ALONE] if self._is_plain else Handling.batched(len(leads))
        self._unsettled: dict[int, list[Caller]] = {}
        self._deadline = max([lead.deadline for lead in leads])
        for position, lead in enumerate(leads):
            callers = [lead]
            if lead.others and not is_group:
                callers = _waiting(lead.party())
                for caller in callers:
                    caller.handling, self._deadline = MERGED, max(self._deadline, caller.deadline)
            callers[0].handling = handling
            self._unsettled[position] = callers
        self._was_sent = False
        self.was_answered = False

    async def run(self) -> None:
        """Every caller is settled when this returns."""
        has_write = not all(part.is_read for part in self._parts)
        with contextlib.closing(
            Reservation(self._dispatcher.memory, is_vital=has_write)
        ) as self._reservation:
            try:
                await (self._send_plain() if self._is_plain else self._send_envelope())
            except Problem as problem:
                self._fail_rest(problem)
            except Exception as error:
                log_internal_error(error, target=self._target.name)
                outcome = Outcome.UNKNOWN if self._was_sent else Outcome.NOT_RUN
                self._fail_rest(
                    Problem("bad_reply", "The proxy failed to handle the batch.", outcome)
                )
            if self._reservation.was_held:
                self._dispatcher.metrics.holds[Hold.MEMORY] += len(self._parts)

    async def _send_plain(self) -> None:
        """One read that several callers share."""
        self._settle(0, await self._fetch(self._parts[0].request, "direct"))
        self.was_answered = True

    async def _send_envelope(self) -> None:
        dialect, metrics, parts = self._dialect, self._dispatcher.metrics, self._parts
        batch = dialect.encode(parts)
        metrics.batch_size.observe(len(parts))
        metrics.batch_fill.observe(min(1, len(parts) / self._target.window.max_requests))
        metrics.batch_bytes.observe(len(batch.request.body))
        reply = await self._fetch(batch.request, "batch")
        try:
            decoded = dialect.decode(batch, reply)
        except MalformedError:
            await self._refused(dialect.refusal(batch, reply), reply)
            return
        self._dispatcher.note_throttling(parts[0], reply)
        if decoded.is_unsafe:
            self._dispatcher.fallback.disable(self._lane, decoded.complaint)
        elif decoded.complaint:
            metrics.notices.say("unexpected_reply", decoded.complaint, decoded.complaint)
        if decoded.one_part_may_be_why:
            await self._refused(Refusal(decoded.rest, Trouble.PART), reply)
            return
        if decoded.results or decoded.follow:
            self.was_answered = True
            self._dispatcher.fallback.note_success(self._lane)
        else:
            self._note_failure(Trouble.MAYBE, reply)
        self._apply(decoded)
        if decoded.follow:
            await self._follow(batch, decoded.follow)
        if self._unsettled:
            refused = decoded.rest is Outcome.NOT_RUN
            detail = f"The batch reply (status {reply.status}) held no readable answer for it."
            raise Problem("batch_refused" if refused else "bad_reply", detail, decoded.rest)

    async def _refused(self, refusal: Refusal, reply: Response) -> None:
        is_group = self._parts[0].step is not None
        reply.status = refusal.status or reply.status
        if refusal.trouble is Trouble.PERHAPS_SIZE:
            is_size = await self._is_refused_for_size(reply)
            refusal = refusals.TOO_MANY if is_size else refusals.UNEXPLAINED
        if refusal.trouble is Trouble.SIZE and (is_group or len(self._parts) <= 2):
            refusal = refusal._replace(trouble=Trouble.MAYBE)
        # A group is never sent as direct calls, so the refusal is the best answer that it can get.
        if refusal.is_general or (is_group and refusal.trouble is Trouble.UNCLEAR):
            if reply.status == 429 and self._dialect.counts_items:
                await self._try_smaller(reply)
            self._pass_on(refusal, reply)
        elif refusal.trouble is Trouble.SIZE:
            items = sum(part.items for part in self._parts)
            most = limit_errors.stated_limit(limit_errors.text_of(reply.body), items)
            limits = self._dispatcher.scheduler.size_limits
            limits.lower(self._lane, most or (items + 1) // 2, time.monotonic())
            self._split(1)
        elif refusal.trouble is Trouble.PART and len(self._parts) > _COHORTS:
            self._split(_COHORTS)
        elif refusal.trouble in (Trouble.UNCLEAR, Trouble.PART):
            everyone = [caller for callers in self._unsettled.values() for caller in callers]
            doubt = Doubt(self._lane, refusal.trouble, reply, len(everyone))
            for caller in everyone:
                caller.doubt = doubt
        else:
            self._note_failure(refusal.trouble, reply)
        if self._unsettled:
            name = "batch_refused" if refusal.outcome is Outcome.NOT_RUN else "bad_reply"
            detail = f"The batch call got status {reply.status} and no batch reply."
            kept = [h for h in reply.headers if h[0].lower() in self._dialect.refusal_headers]
            raise Problem(name, detail, refusal.outcome, kept)

    def _split(self, count: int) -> None:
        cohorts = [object() for _ in range(count)]
        for position, callers in self._unsettled.items():
            for caller in callers:
                caller.cohort = cohorts[position % count]

    async def _is_refused_for_size(self, reply: Response) -> bool:
        """Whether parts that do nothing get the same refusal, when there are as many of them."""
        dialect = self._dialect
        for count, expected in ((1, False), (len(self._parts), True)):
            probe = dialect.size_probe(self._lane, count)
            try:
                await errands.wait_for_leave(self._dispatcher, probe, self._deadline, is_new=False)
                answer = await self._fetch(probe, "batch")
            except Problem:
                return False
            if dialect.is_same_refusal(reply, answer) != expected:
                return False
        return True

    async def _try_smaller(self, throttled: Response) -> None:
        """If the smallest part passes by itself, the others are tried in smaller batches."""
        if not self._dispatcher.oversize.note_throttled_batch(
            self._lane, throttled, time.monotonic()
        ):
            return
        if self._target.throttle.retries:  # they wait as they were told to, and then go apart
            self._split(_COHORTS)
            return
        position = min(self._unsettled, key=lambda at: len(self._parts[at].content))
        request = self._parts[position].request
        try:
            await errands.wait_for_leave(self._dispatcher, request, self._deadline, is_new=False)
        except Problem:
            return
        for caller in self._unsettled[position]:
            caller.handling = DIRECT[Reason.RESENT]
        try:
            answer = await self._fetch(request, "direct")
        except Problem as problem:
            for caller in self._unsettled.pop(position):
                self._dispatcher.settle(caller, problem)
            return
        self._settle(position, answer)
        if answer.status != 429:
            self._split(_COHORTS)
            raise Problem("batch_refused", "The batch was larger than the quota had left.")

    def _pass_on(self, refusal: Refusal, reply: Response) -> None:
        """Give the reply to all who would have got it: not to a write that may have run."""
        self._dispatcher.note_throttling(self._parts[0], reply)
        reply.headers = without(reply.headers, _BATCH_ONLY)
        for position in [*self._unsettled]:
            if refusal.outcome is Outcome.NOT_RUN or self._parts[position].is_read:
                self._settle(position, reply)

    async def _follow(self, batch: BatchRequest, follow: Follow | None) -> None:
        """Poll and page. The parts are running, so no failure here means "not run"."""
        target, failures = None, 0
        while follow and any(map(_waiting, self._unsettled.values())):
            if follow.url is not None:
                target = self._dispatcher.upstream.own_uri(follow.url)
            if target is None:
                detail = "The batch's results were not at the upstream's own origin."
                raise Problem("bad_reply", detail, Outcome.UNKNOWN)
            poll = Request("GET", target, self._lane.headers)
            if not await self._wait_to_poll(poll, max(follow.delay, _SHORTEST_POLL_DELAY)):
                detail = "The batch's results will not be ready within `timeout`."
                raise Problem("timeout", detail, Outcome.UNKNOWN)
            reply = None
            try:
                reply = await self._fetch(poll, "batch")
                decoded = self._dialect.decode(batch, reply)
            except (Problem, MalformedError):
                failures += 1
                if failures == _MOST_FAILED_POLLS:
                    detail = "The batch's results could not be fetched."
                    raise Problem("bad_reply", detail, Outcome.UNKNOWN) from None
                retry_after = reply.header("retry-after") if reply else None
                follow = Follow(None, retry_delay(retry_after, _FAILED_POLL_DELAY))
            else:
                self._apply(decoded)
                follow, failures = decoded.follow, 0

    async def _wait_to_poll(self, poll: Request, delay: float) -> bool:
        if time.monotonic() + delay >= self._deadline:
            return False
        await asyncio.sleep(delay)
        try:
            await errands.wait_for_leave(self._dispatcher, poll, self._deadline, is_new=False)
        except Problem:
            return False
        return True

    async def _fetch(self, request: Request, kind: str) -> Response:
        self._was_sent = True
        self._reservation.close()  # an earlier page has been handed out
        dispatcher, started = self._dispatcher, time.monotonic()
        try:
            limit = self._target.max_reply
            return await dispatcher.upstream.fetch(
                request, self._deadline, limit, self._reservation
            )
        finally:
            dispatcher.metrics.upstream_duration[kind].observe(time.monotonic() - started)

    def _note_failure(self, trouble: Trouble, reply: Response) -> None:
        self._dispatcher.fallback.note_failure(self._lane, trouble, reply, time.monotonic())

    def _apply(self, decoded: Decoded) -> None:
        for position, result in decoded.results.items():
            if position in self._unsettled:
                self._settle(position, result)

    def _settle(self, position: int, result: Result) -> None:
        part, settle = self._parts[position], self._dispatcher.settle
        if isinstance(result, Response):
            for caller in self._unsettled.pop(position):
                is_own = caller.part is part
                settle(caller, result if is_own else self._adapt(result, part, caller.part))
            return
        failure: Problem | Direct
        if isinstance(result, RolledBack):
            failure = _rolled_back(result)
        elif isinstance(result, Direct) and not part.step:
            failure = result
        else:
            outcome = Outcome.NOT_RUN if result is Outcome.NOT_RUN else Outcome.UNKNOWN
            detail = "The batch reply did not say for certain what became of it."
            failure = Problem("bad_reply", detail, outcome)
        for caller in self._unsettled.pop(position):
            settle(caller, failure)

    def _adapt(self, answer: Response, sent: Part, merged: Part) -> Response:
        """An answer for a merged read: with no cookie, and its own ids echoed."""
        sent_fields, own_fields = sent.request.fields, merged.request.fields
        headers = []
        for name, value in without(answer.headers, ("set-cookie",)):
            lower = name.lower()
            is_echo = sent_fields.get(lower) == value
            if not (is_echo and class_of(self._dialect, lower) is HeaderClass.TRACE):
                headers.append((name, value))
            elif lower in own_fields:
                headers.append((name, own_fields[lower]))
        return Response(answer.status, headers, answer.body, answer.phrase)

    def _fail_rest(self, problem: Problem) -> None:
        unsettled, self._unsettled = self._unsettled, {}
        is_explained = any(c.cohort or c.doubt for each in unsettled.values() for c in each)
        if problem.name != "batch_refused" and not is_explained:
            warn_sparingly("batch_failed", self._target.name, problem.name, detail=problem.detail)
        for callers in unsettled.values():
            for caller in callers:
                self._dispatcher.settle(caller, problem)


def _waiting(callers: list[Caller]) -> list[Caller]:
    return [caller for caller in callers if caller.is_waiting]


def _rolled_back(result: RolledBack) -> Problem:
    status = result.cause.status
    if result.failed_step:
        detail = f"Step {result.failed_step} failed with status {status}, so nothing was kept."
    else:
        error = result.cause.body[:1000].decode(errors="replace")
        detail = f"A step failed with status {status}, so nothing was kept. The error: {error}"
    return Problem("group_failed", detail)
