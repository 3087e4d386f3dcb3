"""An OTLP collector on loopback, which decodes what it gets with OpenTelemetry's own schema."""

from dataclasses import dataclass

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1 import trace_pb2

from tests.support.origin import Origin
from tests.support.waiting import until

PROMPTLY = {"OTEL_BSP_SCHEDULE_DELAY": "20"}


@dataclass
class Span:
    """An id is a trace's and a span's, as `traceparent` writes them: `TRACE-SPAN`."""

    name: str
    kind: str
    id: str
    parent: str | None
    links: list
    attributes: dict
    events: list
    seconds: float
    is_error: bool
    resource: dict


def caller_id(n):
    return f"{n + 1:032x}-{n + 1000:016x}"


def traced(ask, n, flags="01"):
    ask.headers = {**ask.headers, "traceparent": f"00-{caller_id(n)}-{flags}"}
    return ask


class Collector(Origin):
    @property
    def settings(self):
        return {"tracing": {"endpoint": self.url}}

    def spans(self, kind=None):
        exports = [ExportTraceServiceRequest.FromString(each.body) for each in [*self.requests]]
        spans = [
            _decode(span, by_resource.resource)
            for export in exports
            for by_resource in export.resource_spans
            for by_scope in by_resource.scope_spans
            for span in by_scope.spans
        ]
        return [span for span in spans if kind in (None, span.kind)]

    async def receive(self, count):
        await until(lambda: len(self.spans()) >= count, f"{count} spans")


def _decode(span, resource):
    trace = span.trace_id.hex()
    return Span(
        span.name,
        trace_pb2.Span.SpanKind.Name(span.kind).removeprefix("SPAN_KIND_").lower(),
        f"{trace}-{span.span_id.hex()}",
        f"{trace}-{span.parent_span_id.hex()}" if span.parent_span_id else None,
        [f"{link.trace_id.hex()}-{link.span_id.hex()}" for link in span.links],
        _attributes(span),
        [(event.name, _attributes(event)) for event in span.events],
        (span.end_time_unix_nano - span.start_time_unix_nano) / 1e9,
        span.status.code == trace_pb2.Status.STATUS_CODE_ERROR,
        _attributes(resource),
    )


def _attributes(holder):
    return {a.key: getattr(a.value, a.value.WhichOneof("value")) for a in holder.attributes}
