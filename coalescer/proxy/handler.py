"""One request from its head to its end, in the order of its phases.

A batched request takes two plain calls, `start` and `settle`, with no task and no future between
them. Only a step that must wait runs in a task: a body that is still coming, a direct call, a
back-off.
"""

import asyncio
import contextlib
import math
import re
import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from coalescer.batching import groups
from coalescer.batching.call import Call, CallKind
from coalescer.batching.caller import (
    ANSWERING,
    BACKING_OFF,
    DONE,
    PLANNED,
    READING,
    USUAL_URGENCY,
    Attempt,
    Caller,
    Result,
    first_attempt,
)
from coalescer.batching.events import Ending
from coalescer.batching.failures import retry
from coalescer.batching.failures.retry import Retry
from coalescer.batching.handling import LEFT_UNSENT, Handling
from coalescer.dialects.parts import Direct, Part, Reason, Step
from coalescer.errors import Problem
from coalescer.messages import Response
from coalescer.proxy.links.rewriting import Links
from coalescer.proxy.planner import CONNECTION_AUTH
from coalescer.proxy.relay import relay
from coalescer.proxy.service import Service
from coalescer.scheduler.permit import Permit
from coalescer.scheduler.window import SendMode
from coalescer.telemetry.logs import log_internal_error
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.memory import Reservation
from coalescer.transport.splice import Splice
from coalescer.transport.upstream.client import Upstream
from coalescer.transport.upstream.stream import Stream

_URGENCY = re.compile(r"(?:^|,)\s*u=([0-7])\s*(?=[,;]|$)")
_GROUP = "coalescer-group"
_MOST_REVIEWED_BYTES = 65_536
# Looking up an enum's member costs as much as a call.
_BATCH, _DIRECT, _DIRECT_CALL = SendMode.BATCH, SendMode.DIRECT, CallKind.DIRECT


class _Answer(NamedTuple):
    response: Response
    handling: Handling


class Handler(Caller, kw_only=True):
    service: Service
    exchange: Exchange
    links: Links | None = None
    _step: Step | None = None
    _buffered: int = 0  # bytes of its body that count against `max_buffered_bytes`
    _body_start: bytes = b""  # what was read of a body that proved too large to buffer
    _task: asyncio.Task[None] | None = None
    _permit: Permit | None = None  # of its direct call
    _awaits_head: bool = False  # of that call's answer
    _throttled: _Answer | None = None  # its latest 429, in case no further attempt can be sent
    _relayed: Response | None = None  # the head of the answer that is being streamed to it

    # Reading

    def start(self, refusal: Problem | None = None) -> None:
        exchange, request, target = self.exchange, self.request, self.service.target
        exchange.responder, request.has_body = self, exchange.has_body
        self.connection_number = exchange.connection.number
        self.service.active += 1
        try:
            if refusal:
                raise refusal
            if _GROUP in request.controls:
                self._step = groups.parse_step(
                    request.controls[_GROUP], target, self.service.dialect
                )
            if not request.has_body:
                self._plan()
            elif exchange.is_complete and 0 < request.declared_length <= target.max_body:
                request.body = exchange.take()
                self._plan()
            elif self._needs_body():
                self._spawn(self._read_body)
            else:
                self._plan()
        except Exception as error:
            self._fail(error)

    def _needs_body(self) -> bool:
        request, service = self.request, self.service
        if request.declared_length > service.target.max_body:
            return False
        if request.upgrade:  # the upstream may agree before a streamed body has all gone
            return True
        looks_into_it = self.links is not None and self.links.looks_into_body(request)
        return looks_into_it or isinstance(service.planner.place(request, self._step), Part)

    async def _read_body(self) -> None:
        exchange, target, pieces = self.exchange, self.service.target, []
        # One deadline for it all, so that a trickle cannot keep its room for ever.
        deadline = time.monotonic() + exchange.connection.limits.client_timeout
        fits = True
        while fits and (piece := await exchange.read(deadline)):
            pieces.append(piece)
            fits = self._buffer(len(piece)) and self._buffered <= target.max_body
        if fits:
            self.request.body = b"".join(pieces)
            self.request.has_body = bool(pieces)  # chunked and empty, which the head did not show
        else:
            self._body_start = b"".join(pieces)
        self._plan()

    def _buffer(self, size: int) -> bool:
        """Count body bytes against the bound. A target that only observes must not refuse."""
        service = self.service
        if service.buffered + size > service.target.max_buffered_bytes:
            if service.only_observes and not self._step:
                return False
            raise Problem("queue_full", "The bodies in hand fill `max_buffered_bytes`.")
        service.buffered += size
        self._buffered += size
        return True

    # Planning

    def _plan(self) -> None:
        request, service, now = self.request, self.service, time.monotonic()
        if self.links:
            self.links.map_back(request)
        belongings = self.exchange.connection.belongings
        is_signed_in = belongings and service in belongings
        plan = CONNECTION_AUTH if is_signed_in else service.planner.plan(request, self._step)
        urgency, deadline = USUAL_URGENCY, now + service.target.timeout
        if "priority" in request.fields and (given := _URGENCY.findall(request.fields["priority"])):
            urgency = int(given[-1])
        if isinstance(plan, Direct):
            if self._step:  # by itself, it could not be rolled back with its group
                raise groups.unbatchable(plan)
            part = service.planner.unbatched(request)
            attempt = first_attempt(self, part, 0, urgency, deadline, _DIRECT)
            attempt.reason, attempt.is_repeatable = plan.reason, not request.is_streamed
            service.context.events.request_unbatchable(self, plan)
        else:
            if request.body and not self._buffered:
                self._buffer(len(request.body))
            size = len(plan.content) + service.dialect.part_overhead
            attempt = first_attempt(self, plan, size, urgency, deadline, _BATCH)
            if self._step:
                attempt.mode = SendMode.GROUP
            elif service.only_observes:
                attempt.mode, attempt.reason = _DIRECT, Reason.OBSERVE
        service.context.events.request_planned(self, plan)
        service.dispatcher.submit(attempt, now)

    # In a batch, or refused by the queue

    def settle(self, result: Result) -> None:
        assert self.attempt is not None
        handling = self.attempt.handling
        try:
            if type(result) is Response and result.status != 429 and handling:
                self._answer(result, handling)
            else:
                self._conclude(result, self._decide(result))
        except Exception as error:
            self._fail(error)

    # Direct

    def go_direct(self, attempt: Attempt, permit: Permit) -> None:
        self._permit = permit
        self._spawn(self._call_directly, attempt, permit)

    async def _call_directly(self, attempt: Attempt, permit: Permit) -> None:
        service, request = self.service, self.request
        deadline = (
            permit.started + service.target.timeout if attempt.is_waiting else attempt.deadline
        )
        call = Call(_DIRECT_CALL, permit, request, attempt.part.lane, deadline, attempt)
        call.upstream = self._own_upstream(attempt)
        call.on_new_connection = attempt.on_new_connection
        if attempt.mode is _DIRECT and not service.target.is_timeout_given:
            call.deadline = math.inf  # it holds up nobody, so its caller says how long to wait
        if request.upgrade and not (self.exchange.may_switch and attempt.is_repeatable):
            request.upgrade = ""
        if not attempt.is_repeatable:
            call.upload = self.exchange.upload(self._body_start)
        try:
            stream = await self._open(call, attempt)
        except Problem as problem:
            if self.phase is not DONE:
                self._conclude(problem, self._decide(problem))
            return
        with contextlib.closing(stream):
            head = stream.head
            is_reviewed = service.dialect.reviews_single_replies and attempt.can_be_batched
            if is_reviewed and head.status == 200:
                body = await stream.peek(_MOST_REVIEWED_BYTES)
                service.dispatcher.learner.note_single_reply(attempt.part, body, time.monotonic())
            permit.was_answered = head.status < 400 or head.status == 404
            if self.phase is DONE:
                return
            # The slot is for the wait, not for a download. A whole answer is passed on first.
            if not (permit.was_answered and stream.has_all_come):
                self._release()
            if head.status != 429 or (again := self._decide(head)) is None:
                assert attempt.handling is not None
                self.move(ANSWERING)
                self._relayed = head
                own_lines, until = self._header(attempt.handling), attempt.deadline
                if splice := await relay(
                    self.exchange, own_lines, request, stream, self.links, until
                ):
                    self._switch(splice)
                self._end(attempt.handling, head)
                return
            with contextlib.closing(Reservation(service.context.memory)) as reservation:
                limit = service.target.max_reply
                throttled = await stream.read_whole(limit, attempt.deadline, reservation)
        self._conclude(throttled, again)

    def _switch(self, splice: Splice) -> None:
        """The request ends here, and its connection lives on."""
        splice.start()

    async def _open(self, call: Call, attempt: Attempt) -> Stream:
        dispatcher = self.service.dispatcher
        self._awaits_head = True
        try:
            return await dispatcher.egress.open(call)
        finally:
            self._awaits_head = False
            dispatcher.queue.withdraw(attempt)
            if attempt.can_be_batched:
                dispatcher.learner.note_direct_call(attempt, call.status, time.monotonic())

    def _header(self, handling: Handling, problem: Problem | None = None) -> str:
        return handling.line

    def _own_upstream(self, attempt: Attempt) -> Upstream | None:
        is_bound = attempt.reason is CONNECTION_AUTH.reason
        return self.service.own_upstream(self.exchange.connection) if is_bound else None

    def _release(self) -> None:
        if not (permit := self._permit):
            return
        self._permit, dispatcher = None, self.service.dispatcher
        if self._awaits_head and self._task and permit.holds_a_place and self.exchange.is_complete:
            dispatcher.let_finish(self._task, permit)
            self._task = None
        else:
            dispatcher.queue.release(permit)

    # Backing off

    def _decide(self, result: Result) -> Retry | None:
        assert self.attempt is not None
        self.note(result)
        return retry.decide(self.attempt, result, self.service.target.throttle, time.monotonic())

    def _conclude(self, result: Result, again: Retry | None) -> None:
        assert self.attempt is not None
        handling = self.attempt.handling
        self._release()
        if again is not None:
            if isinstance(result, Response) and handling:
                self._throttled = _Answer(result, handling)
            self.move(BACKING_OFF)
            self.attempt = again.attempt
            if again.delay is None:
                self._try_again(again)
            else:
                self._spawn(self._back_off, again, again.delay)
        elif isinstance(result, Problem):
            self._fail(result)
        elif isinstance(result, Direct):
            self._fail(Problem("timeout", "`timeout` passed before it could be sent by itself."))
        else:
            assert isinstance(result, Response) and handling
            self._answer(result, handling)

    async def _back_off(self, again: Retry, delay: float) -> None:
        if await self.service.dispatcher.queue.back_off(again.attempt, delay):
            self._try_again(again)
        else:
            self._fail(Problem("shutting_down", ""))

    def _try_again(self, again: Retry) -> None:
        self.service.context.events.request_retried(self, again.cause)
        self.service.dispatcher.submit(again.attempt, time.monotonic())

    # Answering

    def _answer(self, response: Response, handling: Handling) -> None:
        shown = self.links.rewrite(self.request, response) if self.links else response
        self.move(ANSWERING)
        self.exchange.answer(shown, handling.line)
        self._end(handling, response)

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, Problem):
            log_internal_error(error, target=self.service.target.name)
            error = Problem("internal_error", "", self.outcome)
        if self.phase is DONE:
            return
        exchange, attempt = self.exchange, self.attempt
        if _GROUP in self.request.controls and self.phase in (READING, PLANNED):
            self._fail_group()
        self._withdraw()
        self.note(error)
        is_in_doubt = self.may_have_run and attempt is not None and not attempt.part.is_read
        if self._throttled and not is_in_doubt and self.phase is not ANSWERING:
            # The 429 is still the truth, as no write can have run since.
            throttled, self._throttled = self._throttled, None
            self._answer(*throttled)
            return
        if self.phase is not ANSWERING:
            self.move(ANSWERING)
        handling = (attempt and attempt.handling) or Handling.rejected(error.name)
        if exchange.status:  # half an answer must not pass for a whole one
            exchange.keep_alive = False
            exchange.connection.reset()
            self._end(handling, self._relayed, error)
        else:
            self._tell(error, handling)
            self._end(handling, None, error)

    def _tell(self, problem: Problem, handling: Handling) -> None:
        self.exchange.answer(problem.response(), self._header(handling, problem))

    def _fail_group(self) -> None:
        """It never joined its group, so the other steps must be told."""
        service, name = self.service, groups.group_name(self.request.controls[_GROUP])
        lane = service.planner.lane_by_head(self.request)
        service.dispatcher.queue.groups.fail_by_name(lane, name, self._step, service.target)

    def abandon(self) -> None:
        self._throttled = None
        self._fail(Problem("shutting_down", "`drain.timeout` passed.", self.outcome))

    def leave(self) -> None:
        if self.phase is not DONE:
            self._withdraw()
            self._end((self.attempt and self.attempt.handling) or LEFT_UNSENT, self._relayed)

    # Done

    def _withdraw(self) -> None:
        if self.attempt:
            self.service.dispatcher.queue.withdraw(self.attempt)

    def _end(
        self, handling: Handling, answer: Response | None, problem: Problem | None = None
    ) -> None:
        """Every request passes here, once."""
        self.move(DONE)
        service, exchange = self.service, self.exchange
        if self._permit:
            self._release()
        if task := self._task:
            self._task = None
            if task is not asyncio.current_task(service.context.loop):
                task.cancel()
        if self.attempt and self.attempt.check:  # others may wait for a direct call that never came
            self.attempt.check.blames_batch(0)
        service.active -= 1
        service.buffered -= self._buffered
        ending = Ending(handling, exchange.status, exchange.started, answer, problem)
        if problem or exchange.status >= 400:
            service.context.events.request_failed(self, ending)
        service.context.events.request_ended(self, ending)
        self.attempt = None  # the two point at each other, and cycles are seldom collected
        exchange.end()

    def _spawn(self, step: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        async def run() -> None:
            try:
                await step(*arguments)
            except Exception as error:
                self._fail(error)

        self._task = self.service.context.loop.create_task(run())
