"""Each request's entry in the metrics and the log."""

import time

from coalescer.batching import recovery
from coalescer.batching.caller import Handling
from coalescer.batching.window import FlushReason, Hold
from coalescer.dialects.parts import Reason
from coalescer.errors import Problem
from coalescer.messages import Request
from coalescer.telemetry.logs import log, warn_sparingly
from coalescer.telemetry.metrics import Mode, Reasons, TargetMetrics
from coalescer.transport.downstream.exchange import Exchange

_CALLER_LEFT = 499  # as in nginx; never sent
REASONS = Reasons(flushes=FlushReason, holds=Hold, direct=Reason, resends=recovery.CAUSES)
LEFT_UNSENT = Handling.of(Mode.REJECTED, "rejected; reason=caller_left")


def count_answer(metrics: TargetMetrics, exchange: Exchange, handling: Handling) -> None:
    metrics.requests[handling.mode][exchange.status or _CALLER_LEFT] += 1
    metrics.request_duration[handling.mode].observe(time.monotonic() - exchange.started)
    if handling.reason:
        metrics.direct[handling.reason] += 1


def count_problem(metrics: TargetMetrics, target: str, problem: Problem) -> None:
    metrics.errors[problem.name] += 1
    if problem.status >= 500 or problem.status == 429:
        warn_sparingly("request_failed", target, problem.name, detail=problem.detail)
    elif problem.name == "no_route":
        metrics.notices.say(
            "no_route",
            f"A request matched no target and got 404. {problem.detail} Some clients drop the "
            "path of their base URL; give such a target its own `listen` in place of `prefix`.",
        )


def log_request(target: str, request: Request, exchange: Exchange, handling: Handling) -> None:
    log.info(
        "request",
        target=target,
        method=request.method,
        path=request.path.partition("#")[0],
        status=exchange.status or _CALLER_LEFT,
        handling=handling.status,
        seconds=round(time.monotonic() - exchange.started, 4),
    )
