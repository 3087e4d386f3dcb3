"""One target's batching, put together."""

import asyncio
import time
from collections.abc import Callable

from coalescer.batching.batches.batch_call import BatchCall
from coalescer.batching.batches.sent_batch import SentBatch
from coalescer.batching.caller import PLANNED, Attempt
from coalescer.batching.context import Context
from coalescer.batching.egress import Egress
from coalescer.batching.failures.learning import Learner
from coalescer.batching.queue import Queue
from coalescer.dialects.parts import Lane
from coalescer.messages import Request
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.permit import Batch, Permit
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
        self.learner = Learner(context, self.queue.scheduler.conditions)
        self.egress = Egress(context, upstream, self.queue, lane_of)
        self.calls: set[asyncio.Task[None]] = set()  # that belong to no one caller
        self._context = context

    def submit(self, attempt: Attempt, now: float) -> None:
        """Every attempt begins here. Raises the Problem of a bound that it would pass."""
        if attempt.mode is _BATCH and (reason := self.learner.reason_to_go_direct(attempt, now)):
            attempt.mode, attempt.reason = SendMode.ALONE, reason
        self.queue.add(attempt, now, is_bounded=attempt.caller.phase is PLANNED)

    def let_finish(self, call: asyncio.Task[None], permit: Permit) -> None:
        """Take over a direct call whose caller is gone, as the upstream is still at work on it."""
        seconds_left = permit.started + self._context.target.timeout - time.monotonic()
        timer = self._context.loop.call_later(seconds_left, call.cancel)

        def release(_: object) -> None:
            timer.cancel()
            self.queue.release(permit)

        call.add_done_callback(release)
        self._keep(call)

    async def close(self) -> None:
        for task in self.calls:
            task.cancel()
        await asyncio.gather(*self.calls, return_exceptions=True)
        self.queue.close()

    def _start_batch_call(self, batch: Batch, by_part: list[list[Attempt]]) -> None:
        sent = SentBatch(batch, by_part, self._context, self.queue, self.egress)
        call = BatchCall(sent, self._context, self.learner)
        self._keep(self._context.loop.create_task(call.run()))

    def _keep(self, call: asyncio.Task[None]) -> None:
        self.calls.add(call)
        call.add_done_callback(self.calls.discard)
