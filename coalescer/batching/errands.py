"""Calls that no window sees, such as polls, which wait only for the rate limit."""

import asyncio
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from coalescer.batching.caller import USUAL_URGENCY, Caller
from coalescer.batching.window import Kind
from coalescer.dialects.parts import NO_LANE, Direct, Part
from coalescer.errors import Problem
from coalescer.messages import Request, Response

if TYPE_CHECKING:
    from coalescer.batching.dispatcher import Dispatcher


class _Errand(Caller, kw_only=True):
    refusal: asyncio.Future[Problem | None]

    def settle(self, result: Response | Problem | Direct) -> None:
        assert isinstance(result, Problem)
        if not self.refusal.done():
            self.refusal.set_result(result)

    def go_direct(self, finish: Callable[[bool], None]) -> None:
        finish(False)
        if not self.refusal.done():
            self.refusal.set_result(None)


async def wait_for_leave(
    dispatcher: "Dispatcher", request: Request, deadline: float, *, is_new: bool
) -> None:
    """Spend one call on this request, or raise the Problem that says why none can be had in time.

    A call that is not new finishes work that was accepted, so it goes first and is never too many.
    """
    part = Part(request, NO_LANE, [])
    if dispatcher.lets_through(part, time.monotonic()):
        return
    refusal: asyncio.Future[Problem | None] = asyncio.get_running_loop().create_future()
    urgency = USUAL_URGENCY if is_new else 0
    errand = _Errand(part=part, urgency=urgency, deadline=deadline, refusal=refusal)
    try:
        dispatcher.admit(errand, time.monotonic(), Kind.DIRECT, is_new)
        if problem := await refusal:
            raise problem
    finally:
        dispatcher.withdraw(errand)
