"""The log's lines about requests."""

import time

from coalescer.batching.caller import Caller
from coalescer.batching.events import Ending, EventListener
from coalescer.errors import Problem
from coalescer.proxy.reporting.metrics import CALLER_LEFT
from coalescer.telemetry.logs import log, warn_sparingly


class LogListener(EventListener):
    def __init__(self, target: str, *, logs_every_request: bool = False) -> None:
        self._target = target
        self._logs_every_request = logs_every_request

    def batch_failed(self, problem: Problem) -> None:
        warn_sparingly("batch_failed", self._target, problem.name, detail=problem.detail)

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        if (problem := ending.problem) and (problem.status >= 500 or problem.status == 429):
            warn_sparingly("request_failed", self._target, problem.name, detail=problem.detail)
        if self._logs_every_request:
            log.info(
                "request",
                target=self._target,
                method=caller.request.method,
                path=caller.request.path.partition("#")[0],
                status=ending.status or CALLER_LEFT,
                handling=ending.handling.status,
                seconds=round(time.monotonic() - ending.started, 4),
            )
