"""The log's lines about requests."""

import time

from coalescer.batching.caller import Caller
from coalescer.batching.events import Ending, EventListener
from coalescer.errors import Problem
from coalescer.proxy.reporting.metrics import CALLER_LEFT
from coalescer.scheduler.permit import Batch
from coalescer.telemetry.logs import log, warn_sparingly


class FailureLog(EventListener):
    def __init__(self, target: str) -> None:
        self._target = target

    def batch_failed(self, batch: Batch, problem: Problem) -> None:
        warn_sparingly("batch_failed", self._target, problem.name, detail=problem.detail)

    def request_failed(self, caller: Caller, ending: Ending) -> None:
        if (problem := ending.problem) and (problem.status >= 500 or problem.status == 429):
            warn_sparingly("request_failed", self._target, problem.name, detail=problem.detail)


class AccessLog(EventListener):
    def __init__(self, target: str) -> None:
        self._target = target

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        log.info(
            "request",
            target=self._target,
            method=caller.request.method,
            path=caller.request.path.partition("#")[0],
            status=ending.status or CALLER_LEFT,
            handling=ending.handling.status,
            seconds=round(time.monotonic() - ending.started, 4),
        )
