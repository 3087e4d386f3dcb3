"""`verify_reads`: asking a sample of batched reads again directly, and comparing the answers."""

import asyncio
import contextlib
import random
import time
from collections import deque
from typing import NamedTuple

from coalescer.batching.dispatcher import Dispatcher
from coalescer.batching.shapes import shape_of
from coalescer.dialects.parts import Part
from coalescer.errors import Problem
from coalescer.messages import Request, Response
from coalescer.proxy.verify.comparison import differences
from coalescer.telemetry.logs import log_internal_error, warn_sparingly
from coalescer.transport.memory import Reservation

_MOST_WAITING, _MOST_WAITING_BYTES = 2000, 16_000_000
_WORKERS = 4
_POLL_SECONDS = 0.05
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


class Verifier:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self.workers: set[asyncio.Task[None]] = set()
        self._dispatcher = dispatcher
        self._waiting: deque[_Sample] = deque()
        self._waiting_bytes = 0
        self._writing: dict[Request, None] = {}
        self._written: deque[tuple[float, str]] = deque(maxlen=_WRITES_REMEMBERED)

    def offer(self, part: Part, answer: Response, asked: float) -> None:
        """Call once the caller of a batched read has its answer."""
        sample = _Sample(part, answer, asked)
        if (
            random.random() >= self._dispatcher.target.verify_reads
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

    def write_begins(self, request: Request) -> None:
        self._writing[request] = None

    def write_ends(self, request: Request) -> None:
        if self._writing.pop(request, False) is None:
            self._written.append((time.monotonic(), _collection(request)))

    def close(self) -> None:
        for worker in self.workers:
            worker.cancel()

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
                self._dispatcher.metrics.verified[result] += 1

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
        target, places = self._dispatcher.target, sorted(found)[:_MOST_POINTERS]
        request = shape_of(sample.part.request)
        warn_sparingly("read_differs", target.name, "verify_reads", request=request, places=places)
        self._dispatcher.metrics.notices.say(
            "reads_differ",
            "A batched read's answer differed from a direct call's. The log's `read_differs` lines "
            "say where, and `exclude` sends such requests directly.",
        )
        return "differs"

    def _differences(self, one: Response, other: Response) -> set[str]:
        comparable = self._dispatcher.dialect.comparable
        return differences(comparable(one), comparable(other))

    async def _ask(self, sample: _Sample) -> Response | None:
        dispatcher = self._dispatcher
        while not (batch := dispatcher.scheduler.take_spare(sample.part, time.monotonic())):
            is_stale = time.monotonic() - sample.asked > _STALE_SECONDS
            if is_stale or (dispatcher.draining.is_set() and not dispatcher.scheduler.in_flight):
                return None
            await asyncio.sleep(_POLL_SECONDS)
        target = dispatcher.target
        try:
            with contextlib.closing(Reservation(dispatcher.memory)) as reservation:
                answer = await dispatcher.upstream.fetch(
                    sample.part.request,
                    batch.started + target.timeout,
                    target.max_reply,
                    reservation,
                )
        finally:
            dispatcher.clock.finisher(batch)(False)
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
