"""One target's batching, put together."""

import asyncio
from collections.abc import Callable

from coalescer.batching.batches.batch_call import BatchCall
from coalescer.batching.batches.recovery import Recovery
from coalescer.batching.batches.sent_batch import SentBatch
from coalescer.batching.caller import PLANNED, Attempt
from coalescer.batching.context import Context
from coalescer.batching.egress import Egress
from coalescer.batching.failures.circuit_breaker import CircuitBreaker
from coalescer.batching.failures.oversize import OversizeDetector
from coalescer.batching.failures.quarantine import Quarantine
from coalescer.batching.queue import Queue
from coalescer.dialects.parts import Lane, Reason
from coalescer.messages import Request
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.permit import Batch
from coalescer.scheduler.window import SendMode
from coalescer.transport.upstream.client import Upstream

_BATCH = SendMode.BATCH  # looking up an enum's member costs as much as a call


class Dispatcher:
    def __init__(
        self,
        context: Context,
        upstream: Upstream,
        limits: UpstreamLimits,
        lane_of: Callable[[Request], Lane],
    ) -> None:
        self.queue = Queue(context, limits, self._start_batch_call)
        self.breaker = CircuitBreaker(context.dialect, lambda: context.target)
        self._quarantine = Quarantine()
        self.egress = Egress(context, upstream, self.queue, self.breaker, self._quarantine, lane_of)
        self.batch_calls: set[asyncio.Task[None]] = set()
        self._context = context
        size_limits = self.queue.scheduler.size_limits
        self._recovery = Recovery(context, self.breaker, size_limits, OversizeDetector())

    def submit(self, attempt: Attempt, now: float) -> None:
        """Every attempt begins here. Raises the Problem of a bound that it would pass."""
        if attempt.mode is _BATCH:
            breaker, quarantine = self.breaker, self._quarantine
            if breaker.records and breaker.is_open(attempt.part.lane, now):
                attempt.mode, attempt.reason = SendMode.ALONE, Reason.BATCH_UNAVAILABLE
            elif quarantine.records and quarantine.holds(attempt, now):
                attempt.mode, attempt.reason = SendMode.ALONE, Reason.SUSPECT
        self.queue.add(attempt, now, is_bounded=attempt.caller.phase is PLANNED)

    async def close(self) -> None:
        for task in self.batch_calls:
            task.cancel()
        await asyncio.gather(*self.batch_calls, return_exceptions=True)
        self.queue.close()

    def _start_batch_call(self, batch: Batch, by_part: list[list[Attempt]]) -> None:
        sent = SentBatch(batch, by_part, self._context, self.queue, self.egress)
        call = BatchCall(sent, self._context, self.breaker, self._recovery)
        task = self._context.loop.create_task(call.run())
        self.batch_calls.add(task)
        task.add_done_callback(self.batch_calls.discard)
