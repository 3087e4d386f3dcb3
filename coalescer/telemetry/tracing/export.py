"""Sending spans to a collector: from the SDK's own thread, through a bounded queue."""

import asyncio
import logging
import os
import threading
import time
from collections.abc import Sequence
from typing import Any

import requests
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import OTELResourceDetector, Resource
from opentelemetry.sdk.trace import ReadableSpan, SpanLimits, SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult
from opentelemetry.sdk.trace.sampling import ALWAYS_ON

from coalescer import __version__
from coalescer.errors import ConfigError
from coalescer.telemetry.logs import warn_sparingly
from coalescer.telemetry.tracing.sampling import Sampler

_FLUSH_SECONDS = 3.0  # with the default `drain.timeout`, inside Kubernetes' default grace period
_POLL_SECONDS = 0.01
_MOST_LINKS = 2048  # the SDK's 128 would leave out most callers of a large batch
_QUEUE_SIZE, _EXPORT_SIZE = 2048, 512  # the specification's defaults


class Traces:
    """The SDK, for the life of the process. Spans that wait go to the collector of the moment."""

    def __init__(self, counts: dict[str, int]) -> None:
        """`counts` gets the spans that were `exported`, that `failed` and that were `dropped`."""
        # Its messages can quote a caller's `tracestate` and the collector's key.
        logging.getLogger("opentelemetry").setLevel(logging.CRITICAL + 1)
        self.sampler = Sampler.from_environment(os.environ)
        self._sender = _Sender(counts)
        try:
            max_links = _count_from("OTEL_SPAN_LINK_COUNT_LIMIT", _MOST_LINKS)
            self._provider = TracerProvider(
                ALWAYS_ON,  # `sampler` has decided before a span is started
                _resource(),
                shutdown_on_exit=False,
                span_limits=SpanLimits(max_links=max_links),
            )
            self._provider.add_span_processor(_Queue(self._sender, counts))
        except ValueError as error:
            raise ConfigError(f"tracing: an OTEL_* variable is wrong: {error}") from None
        self.tracer = self._provider.get_tracer("coalescer", __version__)

    def send_to(self, url: str) -> None:
        self._sender.send_to(url)

    async def flush(self, hurry: asyncio.Event) -> None:
        """The SDK would wait 30 s for a collector, and a daemon thread can be left behind."""
        flushing = threading.Thread(target=self._provider.shutdown, daemon=True)
        flushing.start()
        deadline = time.monotonic() + _FLUSH_SECONDS
        while flushing.is_alive():
            if hurry.is_set() or time.monotonic() > deadline:
                _warn("not_flushed", "The last spans did not reach the collector in time.")
                return
            await asyncio.sleep(_POLL_SECONDS)


class _Session(requests.Session):
    """The exporter tells only that it failed, so this notes why."""

    last_result = ""

    def request(self, *arguments: Any, **options: Any) -> requests.Response:
        try:
            response = super().request(*arguments, **options)
        except Exception as error:  # its text may quote a header
            self.last_result = f"The call failed with {type(error).__name__}."
            raise
        self.last_result = f"The collector answered {response.status_code}."
        return response


class _Sender(SpanExporter):
    def __init__(self, counts: dict[str, int]) -> None:
        self.taken = 0  # spans that have left the queue
        self._counts = counts
        self._session = _Session()

    def send_to(self, url: str) -> None:
        self._exporter = OTLPSpanExporter(url, session=self._session)

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        self.taken += len(spans)
        result = self._exporter.export(spans)
        if result is SpanExportResult.SUCCESS:
            self._counts["exported"] += len(spans)
        else:
            self._counts["failed"] += len(spans)
            advice = "Check `tracing.endpoint`, which must take OTLP over HTTP."
            _warn("failed", f"{self._session.last_result} {advice}")
        return result


class _Queue(SpanProcessor):
    """Counts what does not fit, which the SDK's queue would drop unseen."""

    def __init__(self, sender: _Sender, counts: dict[str, int]) -> None:
        self._sender = sender
        self._counts = counts
        self._added = 0
        self._size = _count_from("OTEL_BSP_MAX_QUEUE_SIZE", _QUEUE_SIZE)
        export_size = min(_count_from("OTEL_BSP_MAX_EXPORT_BATCH_SIZE", _EXPORT_SIZE), self._size)
        self._processor = BatchSpanProcessor(sender, self._size, max_export_batch_size=export_size)

    def on_end(self, span: ReadableSpan) -> None:
        if self._added - self._sender.taken < self._size:
            self._added += 1
            self._processor.on_end(span)
        else:
            self._counts["dropped"] += 1
            _warn("dropped", "Spans come faster than the collector takes them. Sample fewer.")

    def shutdown(self) -> None:
        self._processor.shutdown()  # type: ignore[no-untyped-call]


def _resource() -> Resource:
    own = Resource.create({"service.name": "coalescer", "service.version": __version__})
    return own.merge(OTELResourceDetector().detect())


def _count_from(variable: str, default: int) -> int:
    text = os.environ.get(variable, "").strip()
    if text and not text.isdecimal():
        raise ValueError(f"{variable} must be a whole number")
    return int(text) if text else default


def _warn(reason: str, detail: str) -> None:
    warn_sparingly("spans_lost", "", reason, detail=detail)
