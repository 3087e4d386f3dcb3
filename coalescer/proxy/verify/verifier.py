"""`verify_reads`: asking a sample of batched reads again directly, and comparing the answers."""

import asyncio
import contextlib
import random
import time
from collections import deque
from typing import NamedTuple

from coalescer.batching.call import Call, CallKind
from coalescer.batching.caller import Caller
from coalescer.batching.events import Ending, EventListener
from coalescer.dialects.parts import Direct, Part
from coalescer.errors import Problem
from coalescer.messages import Request, Response
from coalescer.proxy.service import Service
from coalescer.proxy.verify.comparison import differences
from coalescer.scheduler.estimators.slow_shapes import shape_of
from coalescer.telemetry.logs import log_internal_error, warn_sparingly
from coalescer.telemetry.metrics import Mode, TargetMetrics
from coalescer.transport.memory import Reservation

_MOST_WAITING, _MOST_WAITING_BYTES = 2000, 16_000_000
_WORKERS = 4
_STALE_SECONDS = 30.0  # the older an answer, the likelier that its data has simply changed
_MOST_POINTERS = 20
_WRITES_REMEMBERED = 4096
_SAYS_NOTHING = (429, 502, 503, 504)  # of the request, only of the moment


class _Sample(NamedTuple):
    part: Part
    answer: Response
    asked: float

    @property
    def size(self) -> int:
        return len(self.answer.body) + len(self.part.request.body)


class Verifier(EventListener):
    def __init__(self, service: Service, metrics: TargetMetrics) -> None:
        self.workers: set[asyncio.Task[None]] = set()
        self._service = service
        self._metrics = metrics
        self._waiting: deque[_Sample] = deque()
        self._waiting_bytes = 0
        self._writing: set[Request] = set()
        self._written: deque[tuple[float, str]] = deque(maxlen=_WRITES_REMEMBERED)

    def request_planned(self, caller: Caller, plan: Part | Direct) -> None:
        if caller.attempt and not caller.attempt.part.is_read:
            self._writing.add(caller.request)

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        attempt, was_batched = caller.attempt, ending.handling.mode is Mode.BATCHED
        if caller.request in self._writing:
            self._writing.remove(caller.request)
            self._written.append((time.monotonic(), _collection(caller.request)))
        elif attempt and attempt.part.is_read and was_batched and ending.answer:
            self._offer(attempt.part, ending.answer, ending.started)

    def forget_writes(self) -> None:
        """Call when it stops listening, as it will not hear them end."""
        self._writing.clear()

    def close(self) -> None:
        for worker in self.workers:
            worker.cancel()

    def _offer(self, part: Part, answer: Response, asked: float) -> None:
        sample = _Sample(part, answer, asked)
        if (
            random.random() >= self._service.target.verify_reads
            or answer.status in _SAYS_NOTHING
            or len(self._waiting) >= _MOST_WAITING
            or self._waiting_bytes >= _MOST_WAITING_BYTES
        ):
            return
        self._waiting.append(sample)
        self._waiting_bytes += sample.size
        if sum(not worker.done() for worker in self.workers) < _WORKERS:
            worker = asyncio.create_task(self._work())
            self.workers.add(worker)
            worker.add_done_callback(self.workers.discard)

    async def _work(self) -> None:
        while self._waiting:
            sample = self._waiting.popleft()
            self._waiting_bytes -= sample.size
            try:
                result = await self._verify(sample)
            except Problem:
                result = "failed"
            except Exception as error:
                log_internal_error(error)
                result = "failed"
            if result:
                self._metrics.verified[result] += 1

    async def _verify(self, sample: _Sample) -> str | None:
        """None if callers left no call to spare."""
        direct = await self._ask(sample)
        if direct is None:
            return None
        found = self._differences(sample.answer, direct)
        if found:
            # What differs between two direct answers, such as a time or an id, proves nothing.
            again = await self._ask(sample)
            found -= self._differences(direct, again) if again else set()
        if found and self._may_have_changed(sample):
            return "failed"
        if not found:
            return "same"
        target, places = self._service.target, sorted(found)[:_MOST_POINTERS]
        request = shape_of(sample.part.request)
        warn_sparingly("read_differs", target.name, "verify_reads", request=request, places=places)
        self._metrics.notices.say(
            "reads_differ",
            "A batched read's answer differed from a direct call's. The log's `read_differs` lines "
            "say where, and `exclude` sends such requests directly.",
        )
        return "differs"

    def _differences(self, one: Response, other: Response) -> set[str]:
        comparable = self._service.dialect.comparable
        return differences(comparable(one), comparable(other))

    async def _ask(self, sample: _Sample) -> Response | None:
        service, part = self._service, sample.part
        queue, egress = service.dispatcher.queue, service.dispatcher.egress
        if not (permit := await queue.spare_permit(part, sample.asked + _STALE_SECONDS)):
            return None
        deadline = permit.started + service.target.timeout
        call = Call(CallKind.VERIFY, permit, part.request, part.lane, deadline)
        try:
            with contextlib.closing(Reservation(service.context.memory)) as call.reservation:
                answer = await egress.fetch(call)
        finally:
            queue.release(permit)
        if answer.status in _SAYS_NOTHING:
            raise Problem("bad_reply", "The upstream is busy.")
        return answer

    def _may_have_changed(self, sample: _Sample) -> bool:
        """Whether a write through this proxy has touched what was read, since it was asked for."""
        path = sample.part.request.path.lower()
        touched = [path for ended, path in self._written if ended >= sample.asked]
        touched += map(_collection, self._writing)
        return any(path.startswith(other) or other.startswith(path) for other in touched)


def _collection(write: Request) -> str:
    """The path that a write changes. A POST may be an action on its parent, or add a member."""
    path = write.path.lower()
    return (path.rpartition("/")[0] or path) if write.method == "POST" else path
