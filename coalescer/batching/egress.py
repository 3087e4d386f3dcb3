"""The one way to the upstream. Every call goes out here, and every answer is noted here."""

import contextlib
import time
from collections.abc import Callable

from coalescer.batching.call import Call, CallKind
from coalescer.batching.context import Context
from coalescer.batching.queue import Queue
from coalescer.dialects.parts import NO_LANE, Lane
from coalescer.messages import Request, Response
from coalescer.scheduler.permit import Permit
from coalescer.transport.upstream.client import Upstream
from coalescer.transport.upstream.stream import Stream
from coalescer.wire.dates import asks_to_wait, retry_delay

_LONGEST_PAUSE = 600.0  # twice Dataverse's longest. After that, a call may find out afresh.


class Egress:
    def __init__(
        self,
        context: Context,
        upstream: Upstream,
        queue: Queue,
        lane_of: Callable[[Request], Lane],
    ) -> None:
        """`lane_of` gives as much of an unbatchable request's lane as its head shows."""
        self.upstream = upstream
        self._context = context
        self._queue = queue
        self._lane_of = lane_of

    async def open(self, call: Call) -> Stream:
        """Make a call whose answer is streamed. Close the stream when done with it."""
        started = time.monotonic()
        try:
            return await self._send(call)
        finally:
            self._context.events.call_ended(call, time.monotonic() - started)

    async def fetch(self, call: Call) -> Response:
        """Make a call whose answer is read whole, into the call's `reservation`."""
        assert call.reservation is not None
        started, limit = time.monotonic(), self._context.target.max_reply
        try:
            with contextlib.closing(await self._send(call)) as stream:
                return await stream.read_whole(limit, call.deadline, call.reservation)
        finally:
            self._context.events.call_ended(call, time.monotonic() - started)

    def pause(self, lane: Lane, answer: Response, permit: Permit, request: Request) -> None:
        """For a 429 or a 503 that is meant for all of a lane, if its callers are to wait."""
        throttle = self._context.target.throttle
        if throttle.retries and (answer.status == 429 or asks_to_wait(answer)):
            seconds = retry_delay(answer, throttle.default_wait)
            self._queue.pause(lane, min(seconds, _LONGEST_PAUSE), permit, request)

    async def _send(self, call: Call) -> Stream:
        assert not call.permit.is_released
        stream = await (call.upstream or self.upstream).open(
            call.request,
            call.deadline,
            call.upload,
            is_read_whole=call.reservation is not None,
            on_new_connection=call.on_new_connection,
        )
        call.status = stream.head.status
        if call.status in (429, 503) and self._is_for_whole_lane(call):
            lane = self._lane_of(call.request).family if call.lane is NO_LANE else call.lane
            self.pause(lane, stream.head, call.permit, call.request)
        if call.status == 429:
            wait = min(retry_delay(stream.head, 0), _LONGEST_PAUSE)
            self._queue.note_throttle(call.permit, call.request, wait)
        elif call.status == 401:
            self._queue.note_unauthorized(call.permit, call.request)
        return stream

    def _is_for_whole_lane(self, call: Call) -> bool:
        """For a batch call, that is for its recovery to say."""
        is_trial = call.attempt and call.attempt.check and call.attempt.check.trial
        is_for_lane = bool(is_trial) or self._context.dialect.throttles_calls
        return is_for_lane and call.kind is not CallKind.BATCH
