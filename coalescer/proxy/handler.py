"""The way of one request: read, plan, queue or send, recover, answer.

A batched request takes two plain calls, `start` and `settle`, with no task and no future between
them. Only a step that must wait for a socket runs in a task: a body that is still coming, a
direct call, a throttle's wait.
"""

import asyncio
import contextlib
import re
import time
from collections.abc import Awaitable, Callable
from typing import Any

from coalescer.batching import groups, recovery
from coalescer.batching.caller import DIRECT, Caller, Handling
from coalescer.batching.recovery import Again, History, Way
from coalescer.batching.window import Kind
from coalescer.dialects.parts import Direct, Part, Reason, Step
from coalescer.errors import Outcome, Problem
from coalescer.messages import Request, Response
from coalescer.proxy import accounting
from coalescer.proxy.links.rewriting import Links
from coalescer.proxy.planner import CONNECTION_AUTH
from coalescer.proxy.relay import relay
from coalescer.proxy.service import Service
from coalescer.telemetry.logs import log_internal_error
from coalescer.telemetry.metrics import Mode
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.memory import Reservation
from coalescer.transport.upstream.stream import Stream

_URGENCY = re.compile(r"(?:^|,)\s*u=([0-7])\s*(?=[,;]|$)")
_GROUP = "coalescer-group"


class Handler(Caller, kw_only=True):
    service: Service
    exchange: Exchange
    request: Request
    links: Links | None
    _step: Step | None = None
    _buffered: int = 0  # bytes of its body that count against `max_buffered_bytes`
    _body_start: bytes = b""  # what was read of a body that proved too large
    _way: Way = Way.SHARED
    _reason: Reason = Reason.ALONE  # for its next direct call
    _history: History = History()
    _throttled: tuple[Response, Handling | None] | None = None  # the 429 that it is waiting out
    _finish: Callable[[bool], None] | None = None  # to call when its direct call is over
    _was_answered: bool = False  # by that call, in a way that says how fast the upstream is
    _task: asyncio.Task[None] | None = None
    _has_ended: bool = False

    def start(self) -> None:
        exchange, request, service = self.exchange, self.request, self.service
        exchange.handler, request.has_body = self, exchange.has_body
        service.active += 1
        try:
            if _GROUP in request.controls:
                header = request.controls[_GROUP]
                self._step = groups.parse_step(header, service.target, service.dialect)
            if not request.has_body:
                self._plan()
            elif exchange.is_complete and 0 < request.declared_length <= service.target.max_body:
                request.body = exchange.take()
                self._plan()
            elif self._needs_body():
                self._spawn(self._read_body)
            else:
                self._plan()
        except Exception as error:
            self._fail(error)

    def settle(self, result: Response | Problem | Direct) -> None:
        try:
            if type(result) is Response and result.status != 429:
                self._answer(result)
            else:
                self._way = Way.SHARED
                self._conclude(result)
        except Exception as error:
            self._fail(error)

    def go_direct(self, finish: Callable[[bool], None] | None) -> None:
        self._finish, self.handling = finish, DIRECT[self._reason]
        if self._way is Way.SHARED:
            self._way = Way.ALONE
        self._spawn(self._call_directly)

    def leave(self) -> None:
        self._end()

    def abandon(self) -> None:
        outcome = Outcome.UNKNOWN if self.handling else Outcome.NOT_RUN
        self._throttled = None
        self._fail(Problem("shutting_down", "`drain.timeout` passed.", outcome))

    def _needs_body(self) -> bool:
        request, service = self.request, self.service
        if request.declared_length > service.target.max_body:
            return False
        looks_into_it = self.links is not None and self.links.looks_into_body(request)
        return looks_into_it or isinstance(service.planner.place(request, self._step), Part)

    async def _read_body(self) -> None:
        exchange, target, pieces = self.exchange, self.service.target, []
        # One deadline for it all, so that a trickle cannot keep its room for ever.
        deadline = time.monotonic() + exchange.connection.limits.client_timeout
        fits = True
        while fits and (piece := await exchange.read(deadline)):
            pieces.append(piece)
            fits = self._hold(len(piece)) and self._buffered <= target.max_body
        if fits:
            self.request.body = b"".join(pieces)
            self.request.has_body = bool(pieces)  # chunked and empty, which the head did not show
        else:
            self._body_start = b"".join(pieces)
        self._plan()

    def _hold(self, size: int) -> bool:
        """Count body bytes against the bound. Observing must not refuse, so it gets False."""
        service = self.service
        if service.buffered + size > service.target.max_buffered_bytes:
            if service.observer and not self._step:
                return False
            raise Problem("queue_full", "The bodies in hand fill `max_buffered_bytes`.")
        service.buffered += size
        self._buffered += size
        return True

    def _plan(self) -> None:
        request, service, now = self.request, self.service, time.monotonic()
        connection, planner = self.exchange.connection, service.planner
        if self.links:
            self.links.map_back(request)
        plan: Part | Direct
        if connection.belongings and service in connection.belongings:
            plan = CONNECTION_AUTH
        elif request.has_body and not request.body:
            plan = planner.place(request, self._step)
            plan = plan if isinstance(plan, Direct) else planner.too_large()
        else:
            plan = planner.plan(request, self._step)
        self.deadline, self.source = now + service.target.timeout, connection.number
        if "priority" in request.fields and (given := _URGENCY.findall(request.fields["priority"])):
            self.urgency = int(given[-1])
        self.part = planner.unbatched(request) if isinstance(plan, Direct) else plan
        if service.target.verify_reads and not self.part.is_read:
            service.verifier.write_begins(request)
        if isinstance(plan, Direct):
            self._plan_direct(plan, now)
            return
        if request.body and not self._buffered:
            self._hold(len(request.body))
        self.part, self.size = plan, len(plan.content) + service.dialect.part_overhead
        if service.observer and not self._step:
            self._way, self._reason = Way.DIRECT, Reason.OBSERVE
            self.go_direct(service.observer.watch(self))
        else:
            self._queue(now)

    def _plan_direct(self, plan: Direct, now: float) -> None:
        request, service = self.request, self.service
        if self._step:  # a step never goes direct
            raise groups.unbatchable(plan)
        service.diagnosis.note_direct(plan)
        self._way = Way.STREAMED if request.has_body and not request.body else Way.DIRECT
        if service.observer:
            service.metrics.observed_calls += 1
        self._send_directly(plan.reason, now)

    def _queue(self, now: float) -> None:
        dispatcher = self.service.dispatcher
        if not self._step and (reason := dispatcher.keeps_out(self, now)):
            self._way = Way.ALONE
            self._send_directly(reason, now)
        else:
            dispatcher.admit(self, now)

    def _send_directly(self, reason: Reason, now: float) -> None:
        self._reason, dispatcher = reason, self.service.dispatcher
        if self._way is Way.ALONE and dispatcher.is_paused(self.part.lane, now):
            dispatcher.admit(self, now, Kind.RESEND)
        elif self.service.observer or dispatcher.lets_through(self.part, now):
            self.go_direct(None)
        else:
            dispatcher.admit(self, now, Kind.DIRECT, is_new=self.handling is None)

    async def _call_directly(self) -> None:
        service, request = self.service, self.request
        try:
            stream = await self._open_stream()
        except Problem as problem:
            self._conclude(problem)
            return
        with contextlib.closing(stream):
            if self._way is Way.ALONE:
                service.dispatcher.note_direct_answer(self, stream.head, self._reason)
            if 400 <= stream.head.status <= 404:
                service.diagnosis.note_refusal(request, stream.head)
            again = self._decide(stream.head) if stream.head.status == 429 else None
            if again is None:
                assert self.handling is not None
                await relay(self.exchange, self.handling.line, request, stream, self.links)
                self._end()
                return
            with contextlib.closing(Reservation(service.dispatcher.memory)) as reservation:
                answer = await stream.read_whole(
                    service.target.max_reply, self.deadline, reservation
                )
        await self._wait_out(answer, again)

    async def _open_stream(self) -> Stream:
        service, exchange, started = self.service, self.exchange, time.monotonic()
        is_bound = self._reason is Reason.CONNECTION_AUTH
        upstream = service.own_upstream(exchange.connection) if is_bound else service.upstream
        upload = exchange.upload(self._body_start) if self._way is Way.STREAMED else None
        try:
            stream = await upstream.open(
                self.request,
                self.deadline,
                upload,
                on_new_connection=self._history.needs_new_connection,
            )
        except BaseException:
            self._release()
            raise
        finally:
            service.metrics.upstream_duration["direct"].observe(time.monotonic() - started)
        self._was_answered = stream.head.status < 400 or stream.head.status == 404
        # The slot is for the wait, not for a download. A whole answer is passed on first.
        if not (self._was_answered and stream.has_all_come):
            self._release()
        return stream

    def _release(self) -> None:
        if finish := self._finish:
            self._finish = None
            finish(self._was_answered)

    def _decide(self, result: Response | Problem | Direct) -> Again | None:
        throttle = self.service.target.throttle
        return recovery.decide(self, result, self._way, self._history, throttle, time.monotonic())

    def _conclude(self, result: Response | Problem | Direct) -> None:
        again = self._decide(result)
        if again is None:
            assert not isinstance(result, Direct)
            self._answer(result) if isinstance(result, Response) else self._fail(result)
        elif isinstance(result, Response):
            self._spawn(self._wait_out, result, again)
        else:
            self._send_again(again)

    async def _wait_out(self, throttled: Response, again: Again) -> None:
        self._throttled, self.handling = (throttled, self.handling), None
        if await self.service.dispatcher.sit_out(self, again.delay):
            self._send_again(again)
        else:
            self._fail(Problem("shutting_down", ""))

    def _send_again(self, again: Again) -> None:
        dispatcher, now = self.service.dispatcher, time.monotonic()
        self.service.metrics.resends[again.cause] += 1
        self._history = again.history
        self.forget_place()
        if again.directly and self._way is Way.DIRECT:
            self._send_directly(again.directly, now)
        elif again.directly:
            self._reason = again.directly
            dispatcher.admit(self, now, Kind.RESEND, is_new=False)
        elif self.cohort:
            self._reason = Reason.RESENT  # should it be alone in its cohort
            dispatcher.admit(self, now, Kind.COHORT, is_new=False)
            self.cohort = None
        else:
            self._way, self._reason = Way.SHARED, Reason.ALONE
            self._queue(now)

    def _answer(self, response: Response) -> None:
        request, service, handling = self.request, self.service, self.handling
        assert handling is not None
        shown = self.links.rewrite(request, response) if self.links else response
        self.exchange.answer(shown, handling.line)
        if 400 <= response.status <= 404:
            service.diagnosis.note_refusal(request, response)
        if service.target.verify_reads and self.part.is_read and handling.mode is Mode.BATCHED:
            service.verifier.offer(self.part, response, self.exchange.started)
        self._end()

    def _fail(self, error: Exception) -> None:
        if not isinstance(error, Problem):
            log_internal_error(error, target=self.service.target.name)
            outcome = Outcome.UNKNOWN if self.handling else Outcome.NOT_RUN
            error = Problem("internal_error", "", outcome)
        if self._has_ended:
            return
        exchange, request, service = self.exchange, self.request, self.service
        is_in_doubt = error.outcome is Outcome.UNKNOWN and not (self.part and self.part.is_read)
        if self._throttled and not (is_in_doubt or exchange.status):
            # The 429 is still the truth, as no write can have run since.
            (response, self.handling), self._throttled = self._throttled, None
            self._answer(response)
            return
        if _GROUP in request.controls and not self.arrived:  # it never joined its group
            name, lane = (
                groups.group_name(request.controls[_GROUP]),
                service.planner.lane_by_head(request),
            )
            service.dispatcher.groups.spoil(lane, name, self._step, service.target)
        accounting.count_problem(service.metrics, service.target.name, error)
        if exchange.status:
            exchange.keep_alive = False
            exchange.connection.reset()
        else:
            service.metrics.unknown_outcomes += is_in_doubt
            self.handling = self.handling or Handling.rejected(error)
            exchange.answer(error.response(), self.handling.line)
        self._end()

    def _spawn(self, step: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        async def run() -> None:
            try:
                await step(*arguments)
            except Exception as error:
                self._fail(error)

        self._task = asyncio.create_task(run())

    def _end(self) -> None:
        """Every request passes here, once."""
        if self._has_ended:
            return
        self._has_ended, service, exchange = True, self.service, self.exchange
        handling = self.handling or accounting.LEFT_UNSENT
        if self.is_waiting:
            service.dispatcher.withdraw(self)
        if self._task:
            self._release()
            task, self._task = self._task, None
            if task is not asyncio.current_task():
                task.cancel()
        service.active -= 1
        service.buffered -= self._buffered
        if self.part and not self.part.is_read:
            service.verifier.write_ends(self.request)
        accounting.count_answer(service.metrics, exchange, handling)
        if service.logs_requests:
            accounting.log_request(service.target.name, self.request, exchange, handling)
        exchange.end()
