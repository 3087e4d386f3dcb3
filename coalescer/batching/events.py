"""What happens to requests, for those who only watch. Nothing reads them back to decide."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import msgspec

from coalescer.batching.call import Call
from coalescer.batching.caller import Attempt, Caller
from coalescer.batching.handling import Handling
from coalescer.dialects.parts import Direct, Lane, Part
from coalescer.errors import Problem
from coalescer.messages import Response
from coalescer.scheduler.permit import Batch
from coalescer.telemetry.logs import log_internal_error


class Ending(msgspec.Struct, gc=False):
    handling: Handling
    status: int  # that the caller got; 0 if it left before any
    started: float
    answer: Response | None  # the upstream's, with no body if that was streamed
    problem: Problem | None  # with an `answer` too, if that broke off


class EventListener:
    """Override the events of interest. Each has a subject and one detail."""

    def request_unbatchable(self, caller: Caller, plan: Direct) -> None:
        pass

    def request_planned(self, caller: Caller, plan: Part | Direct) -> None:
        """Once for every request that gets so far, unbatchable or not."""

    def lane_opened(self, lane: Lane, now: float) -> None:
        """Only if the target has other lanes at the time, which may show a needless split."""

    def batch_left(self, batch: Batch, attempts: Sequence[Attempt]) -> None:
        """Also if it holds only one attempt, which then goes by itself."""

    def shared_call_started(self, call: Call, by_part: Collection[Sequence[Attempt]]) -> None:
        """For each call that a batch makes. A trace header may still be added to its request."""

    def call_ended(self, call: Call, seconds: float) -> None:
        """With an answer or without. A streamed answer counts until its head has come."""

    def batch_failed(self, batch: Batch, problem: Problem) -> None:
        """If it cost a write its answer, or if nothing shows why it failed."""

    def request_retried(self, caller: Caller, cause: str) -> None:
        pass

    def request_failed(self, caller: Caller, ending: Ending) -> None:
        """Just before it ends, if that is with a problem or with a status of 400 or more."""

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        """Once for every request, also for one that was never planned."""


class Events(EventListener):
    """Passes each event on to the listeners that override it."""

    def __init__(self, listeners: Sequence[EventListener]) -> None:
        for name, unheard in vars(EventListener).items():
            if callable(unheard):
                heard = (each for each in listeners if getattr(type(each), name) is not unheard)
                if methods := [getattr(each, name) for each in heard]:
                    setattr(self, name, _fan_out(methods))


def _fan_out(methods: list[Callable[..., None]]) -> Callable[..., None]:
    def emit(subject: Any, detail: Any) -> None:
        for method in methods:
            try:
                method(subject, detail)
            except Exception as error:  # a listener's fault must not fail a request
                log_internal_error(error)

    return emit
