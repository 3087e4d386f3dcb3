"""Counting the request events in a target's metrics."""

import time
from collections.abc import Collection, Sequence

from coalescer.batching.call import Call, CallKind
from coalescer.batching.caller import Attempt, Caller
from coalescer.batching.events import Ending, EventListener
from coalescer.batching.failures import retry
from coalescer.dialects.parts import Reason
from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.permit import Batch
from coalescer.scheduler.window import SendMode
from coalescer.telemetry.metrics import Reasons, TargetMetrics

CALLER_LEFT = 499  # as in nginx; never sent
REASONS = Reasons(flushes=FlushReason, holds=Hold, direct=Reason, resends=retry.CAUSES)

_CALL_LABELS = {CallKind.BATCH: "batch", CallKind.FOLLOW_UP: "batch", CallKind.DIRECT: "direct"}
_HAVE_NO_WINDOW_TIME = frozenset({SendMode.ALONE, SendMode.DIRECT})
_BATCH = CallKind.BATCH


class MetricsListener(EventListener):
    def __init__(self, metrics: TargetMetrics, max_requests: int = 1) -> None:
        self._metrics = metrics
        self._max_requests = max_requests

    def batch_left(self, batch: Batch, attempts: Sequence[Attempt]) -> None:
        metrics = self._metrics
        if batch.hold:
            metrics.holds[batch.hold] += len(attempts)
        if batch.window.mode not in _HAVE_NO_WINDOW_TIME:
            metrics.flushes[batch.reason] += 1
            metrics.window_wait.observe_all([batch.started - each.arrived for each in attempts])

    def call_ended(self, call: Call, seconds: float) -> None:
        metrics = self._metrics
        if (label := _CALL_LABELS.get(call.kind)) is None:
            return
        metrics.upstream_duration[label].observe(seconds)
        if call.kind is _BATCH:
            metrics.batch_size.observe(call.parts)
            metrics.batch_fill.observe(min(1, call.parts / self._max_requests))
            metrics.batch_bytes.observe(len(call.request.body))
        if call.reservation and call.reservation.was_held:
            metrics.holds[Hold.MEMORY] += call.parts

    def request_retried(self, caller: Caller, cause: str) -> None:
        self._metrics.resends[cause] += 1

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        metrics, handling = self._metrics, ending.handling
        metrics.requests[handling.mode][ending.status or CALLER_LEFT] += 1
        metrics.request_duration[handling.mode].observe(time.monotonic() - ending.started)
        if handling.reason:
            metrics.direct[handling.reason] += 1

    def request_failed(self, caller: Caller, ending: Ending) -> None:
        if ending.problem:
            metrics = self._metrics
            metrics.errors[ending.problem.name] += 1
            is_write = caller.attempt is not None and not caller.attempt.part.is_read
            metrics.unknown_outcomes += is_write and caller.may_have_run and not ending.answer


class EndpointListener(EventListener):
    """The same counts, for each endpoint or model that the config lists."""

    def __init__(self, metrics: TargetMetrics, labels: Sequence[str]) -> None:
        self._endpoints = {label: metrics.endpoint(label) for label in labels}

    def shared_call_started(self, call: Call, by_part: Collection[Sequence[Attempt]]) -> None:
        # The parts of a batch have one lane, and so one label.
        self._count(call, next((attempts[0] for attempts in by_part), None))

    def call_ended(self, call: Call, seconds: float) -> None:
        self._count(call, call.attempt)  # which a shared call does not have

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        if caller.attempt and (endpoint := self._endpoints.get(caller.attempt.part.label)):
            endpoint.requests[ending.handling.mode] += 1

    def _count(self, call: Call, attempt: Attempt | None) -> None:
        endpoint = self._endpoints.get(attempt.part.label) if attempt else None
        if endpoint and (kind := _CALL_LABELS.get(call.kind)):
            endpoint.calls[kind] += 1
            if call.kind is _BATCH:
                endpoint.batch_size.observe(call.parts)
