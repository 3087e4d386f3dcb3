"""Requests on the forward port that no dialect sees: each is passed on as it is, in a task."""

import asyncio
import time

from coalescer.errors import Outcome, Problem
from coalescer.messages import Request
from coalescer.telemetry.logs import log_internal_error
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.upstream.client import Upstream
from coalescer.transport.upstream.stream import Stream


class Passage:
    """A subclass does its `_work`, and keeps its accounts in `_failed` and `_ended`."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._outcome = Outcome.NOT_RUN
        self._has_ended = False

    def start(self) -> None:
        self._exchange.handler = self
        self._task = asyncio.create_task(self._run())

    def leave(self) -> None:
        self._task.cancel()
        self._end()

    def abandon(self) -> None:
        self._fail(Problem("shutting_down", "`drain.timeout` passed.", self._outcome))
        self.leave()

    async def _work(self) -> None:
        raise NotImplementedError

    def _failed(self, problem: Problem) -> str:
        """Count it, and return the `Coalescer-Status` line for its answer."""
        raise NotImplementedError

    def _ended(self) -> None:
        raise NotImplementedError

    async def _send(self, upstream: Upstream, request: Request, timeout: float) -> Stream:
        exchange, self._outcome = self._exchange, Outcome.UNKNOWN
        upload = exchange.upload(b"") if exchange.has_body else None
        return await upstream.open(request, time.monotonic() + timeout, upload)

    async def _run(self) -> None:
        try:
            await self._work()
        except Problem as problem:
            self._fail(problem)
        except Exception as error:
            log_internal_error(error)
            self._fail(Problem("internal_error", "", self._outcome))
        self._end()

    def _fail(self, problem: Problem) -> None:
        exchange, line = self._exchange, self._failed(problem)
        if exchange.status:
            exchange.keep_alive = False
            exchange.connection.reset()
        else:
            exchange.answer(problem.response(), line)

    def _end(self) -> None:
        if not self._has_ended:
            self._has_ended = True
            self._ended()
            self._exchange.end()
