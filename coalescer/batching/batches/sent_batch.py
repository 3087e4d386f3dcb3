"""A batch that has left its window: who still waits for each part, and the calls made for them."""

import operator
import time
from collections.abc import Iterator

from coalescer.batching.call import Call, CallKind
from coalescer.batching.caller import Attempt, Result
from coalescer.batching.context import Context
from coalescer.batching.egress import Egress
from coalescer.batching.handling import BY_ITSELF, MERGED, Handling
from coalescer.batching.queue import Queue
from coalescer.dialects.parts import HeaderClass, Part, Reason
from coalescer.messages import Request, Response, without
from coalescer.scheduler.permit import Batch, Permit
from coalescer.transport.memory import Reservation

_IS_READ, _IS_WAITING = operator.attrgetter("is_read"), operator.attrgetter("is_waiting")


class SentBatch:
    """Parts are known by their position. Close it when all are settled."""

    def __init__(
        self,
        batch: Batch,
        by_part: list[list[Attempt]],
        context: Context,
        queue: Queue,
        egress: Egress,
    ) -> None:
        self.permit = batch
        self.parts = [attempts[0].part for attempts in by_part]
        self.lane = self.parts[0].lane
        self.is_group = self.parts[0].step is not None
        self.is_one_read = len(by_part) == 1 and not self.is_group  # which several callers share
        self.unsettled = dict(enumerate(by_part))
        self.deadline = max([attempt.deadline for attempts in by_part for attempt in attempts])
        self.own_uri = egress.upstream.own_uri
        self._context = context
        self._queue = queue
        self._egress = egress
        self._reservation: Reservation | None = None
        own = BY_ITSELF[Reason.ALONE] if self.is_one_read else Handling.batched(len(by_part))
        for attempts in by_part:
            attempts[0].handling = own
            if len(attempts) > 1:
                for attempt in attempts[1:]:
                    attempt.handling = MERGED

    def attempts(self) -> Iterator[Attempt]:
        return (attempt for attempts in self.unsettled.values() for attempt in attempts)

    def waiting(self) -> dict[int, Attempt]:
        """One attempt for each unsettled part: of merged reads, one whose caller is still there."""
        return {at: max(attempts, key=_IS_WAITING) for at, attempts in self.unsettled.items()}

    async def fetch(self, kind: CallKind, request: Request) -> Response:
        """The batch's own call, which its permit is for.

        It may outlast its callers' deadlines, so that it keeps its slot while the upstream works.
        """
        call = self._call(kind, self.permit, request)
        call.deadline = self.permit.started + self._context.target.timeout
        call.on_new_connection = self.unsettled[0][0].on_new_connection
        return await self._egress.fetch(call)

    async def follow_up(self, request: Request) -> Response:
        """A further call. It needs a permit of its own, but shares the batch's slot."""
        permit = await self._queue.follow_up_permit(request, self.permit, self.deadline)
        try:
            return await self._egress.fetch(self._call(CallKind.FOLLOW_UP, permit, request))
        finally:
            self._queue.release(permit)

    def settle(self, position: int, result: Result) -> None:
        attempts = self.unsettled.pop(position)
        for attempt in attempts:
            if attempt is attempts[0] or not isinstance(result, Response):
                self._queue.settle(attempt, result)
            else:
                self._queue.settle(attempt, self._adapted(result, attempts[0].part, attempt.part))

    def settle_rest(self, result: Result) -> None:
        for position in [*self.unsettled]:
            self.settle(position, result)

    def split(self, count: int) -> None:
        """Have the next attempts of those who still wait go as `count` batches of their own."""
        splits = [object() for _ in range(count)]
        for position, attempts in self.unsettled.items() if splits else ():
            for attempt in attempts:
                attempt.next_split = splits[position % count]

    def are_calls_scarce(self) -> bool:
        """Whether a call for each unsettled part would have to wait for the limits."""
        forecast, calls = self._queue.scheduler.forecast, len(self.unsettled)
        return calls > 1 and forecast.are_scarce(calls, self.permit.window, time.monotonic())

    def pause(self, answer: Response) -> None:
        self._egress.pause(self.lane, answer, self.permit, self.parts[0].request)

    def close(self) -> None:
        if self._reservation:
            self._reservation.close()
        self._queue.release(self.permit)

    def _call(self, kind: CallKind, permit: Permit, request: Request) -> Call:
        if self._reservation:  # the earlier reply has been handed out
            self._reservation.close()
        has_write = not all(map(_IS_READ, self.parts))
        self._reservation = reservation = Reservation(self._context.memory, is_vital=has_write)
        parts = len(self.parts)
        call = Call(
            kind, permit, request, self.lane, self.deadline, None, parts, reservation=reservation
        )
        self._context.events.shared_call_started(call, self.unsettled.values())
        return call

    def _adapted(self, answer: Response, sent: Part, merged: Part) -> Response:
        """An answer for a merged read: with no cookie, and its own ids echoed."""
        sent_fields, own_fields = sent.request.fields, merged.request.fields
        headers = []
        for name, value in without(answer.headers, ("set-cookie",)):
            lower = name.lower()
            is_echo = sent_fields.get(lower) == value
            if not (is_echo and self._context.dialect.classify(lower) is HeaderClass.TRACE):
                headers.append((name, value))
            elif lower in own_fields:
                headers.append((name, own_fields[lower]))
        return Response(answer.status, headers, answer.body, answer.phrase)
