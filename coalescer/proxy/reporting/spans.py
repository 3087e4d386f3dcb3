"""A span for each sampled request, and one for each batch call that serves any of them.

A batch call has many parents, so its span starts a trace of its own, with links both ways.
Importing this needs the `tracing` extra.
"""

import contextlib
import re
import time
from collections.abc import Collection, Sequence
from random import getrandbits

from opentelemetry.context import Context
from opentelemetry.trace import Link, Span, SpanKind, StatusCode
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from coalescer.batching.call import Call, CallKind
from coalescer.batching.caller import Attempt, Caller
from coalescer.batching.events import Ending, EventListener
from coalescer.config.settings import Target
from coalescer.dialects.parts import Direct, Part
from coalescer.errors import Problem
from coalescer.proxy.handler import Handler
from coalescer.scheduler.permit import Batch
from coalescer.scheduler.window import SendMode
from coalescer.telemetry.tracing.export import Traces
from coalescer.wire.uris import split_uri

_Attributes = dict[str, str | int | float]

_PROPAGATOR = TraceContextTextMapPropagator()
_NO_PARENT = Context()
_KNOWN_METHODS = frozenset(
    {"CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "PATCH", "POST", "PUT", "QUERY", "TRACE"}
)
_HAVE_NO_WINDOW_TIME = frozenset({SendMode.ALONE, SendMode.DIRECT})
_DIRECT = CallKind.DIRECT
_LONGEST_PATH = 256
_AFTER_PATH = re.compile(r"[?#;]")  # `;` starts parameters, such as a session's id
# Some services take their key in the path, as hosted JSON-RPC nodes do.
_LIKE_A_KEY = re.compile(r"(?<![\w-])(?=[\w-]*\d)[\w-]{20,}", re.ASCII)


class _RequestSpan:
    """Attributes are gathered here and set once, since each call to the SDK takes a lock."""

    __slots__ = ("attributes", "span", "waited")

    def __init__(self, span: Span, attributes: _Attributes) -> None:
        self.span = span
        self.attributes = attributes
        self.waited = 0.0


class Spans(EventListener):
    def __init__(self, traces: Traces, target: Target) -> None:
        self._tracer = traces.tracer
        self._is_sampled = traces.sampler.is_sampled
        self._target = target.name
        self._upstream = target.upstream
        self._requests: dict[Caller, _RequestSpan] = {}
        self._calls: dict[Call, Span] = {}

    # Requests

    def request_planned(self, caller: Caller, plan: Part | Direct) -> None:
        if self._is_sampled(caller.request.fields.get("traceparent")):
            self._requests[caller] = self._start_request(caller)

    def batch_left(self, batch: Batch, attempts: Sequence[Attempt]) -> None:
        requests = self._requests
        for attempt in attempts if requests else ():
            if attempt.caller in requests:
                request = requests[attempt.caller]
                request.waited += batch.started - attempt.arrived
                if batch.hold or batch.window.mode not in _HAVE_NO_WINDOW_TIME:
                    request.attributes["coalescer.wait.reason"] = (batch.hold or batch.reason).value

    def request_retried(self, caller: Caller, cause: str) -> None:
        if request := self._requests.get(caller):
            request.span.add_event("coalescer.resend", {"coalescer.resend.reason": str(cause)})

    def request_ended(self, caller: Caller, ending: Ending) -> None:
        if caller in self._requests:
            _end_request(self._requests.pop(caller), caller.attempt, ending)
        elif caller.attempt is None and self._is_sampled(_header(caller, "traceparent")):
            _end_request(self._start_request(caller), None, ending)  # it was never planned

    def _start_request(self, caller: Caller) -> _RequestSpan:
        assert isinstance(caller, Handler)
        exchange = caller.exchange
        is_known = exchange.method in _KNOWN_METHODS
        name = exchange.method if is_known else "HTTP"
        attributes: _Attributes = {
            "http.request.method": exchange.method if is_known else "_OTHER",
            "url.scheme": exchange.connection.scheme,
            "coalescer.target": self._target,
        }
        with contextlib.suppress(Problem):  # it may have been refused for having no path
            attributes["url.path"] = _shown_path(split_uri(exchange.uri, "")[1])
        if caller.attempt and (label := caller.attempt.part.label.partition("?")[0]):
            attributes["coalescer.endpoint"] = label
            if (route := label.split()[-1]).startswith("/"):
                attributes["http.route"] = route
                name += f" {route}"
        carrier = {n: value for n in ("traceparent", "tracestate") if (value := _header(caller, n))}
        age = time.monotonic() - exchange.started
        span = self._tracer.start_span(
            name,
            _PROPAGATOR.extract(carrier),
            SpanKind.SERVER,
            start_time=time.time_ns() - int(age * 1e9),
        )
        return _RequestSpan(span, attributes)

    # Batch calls

    def shared_call_started(self, call: Call, by_part: Collection[Sequence[Attempt]]) -> None:
        if call.kind is _DIRECT:  # a caller's own request, which stays as it is
            return
        requests = self._requests
        sampled = [requests[a.caller] for each in by_part for a in each if a.caller in requests]
        if sampled:
            self._calls[call] = span = self._start_call(call, sampled)
            own = span.get_span_context()
            traceparent = f"00-{own.trace_id:032x}-{own.span_id:016x}-{own.trace_flags:02x}"
        else:  # with no header, the upstream would sample a call that its callers did not
            traceparent = f"00-{getrandbits(128):032x}-{getrandbits(64):016x}-00"
        call.request.replace_headers([*call.request.headers, ("traceparent", traceparent)])

    def call_ended(self, call: Call, seconds: float) -> None:
        if span := self._calls.pop(call, None):
            if call.status:
                span.set_attribute("http.response.status_code", call.status)
            if not 0 < call.status < 400:
                span.set_attribute("error.type", str(call.status or "no_answer"))
                span.set_status(StatusCode.ERROR)
            span.end()

    def _start_call(self, call: Call, sampled: list[_RequestSpan]) -> Span:
        upstream, method = self._upstream, call.request.method
        attributes: _Attributes = {
            "http.request.method": method,
            "server.address": upstream.host,
            "server.port": upstream.port,
            "url.full": upstream.origin + _shown_path(call.request.path),
            "coalescer.target": self._target,
            "coalescer.batch.size": call.parts,
        }
        links = [Link(request.span.get_span_context()) for request in sampled]
        span = self._tracer.start_span(method, _NO_PARENT, SpanKind.CLIENT, attributes, links)
        for request in sampled:
            request.span.add_link(span.get_span_context())
            request.attributes["coalescer.batch.size"] = call.parts
        return span


def _end_request(request: _RequestSpan, attempt: Attempt | None, ending: Ending) -> None:
    span, attributes, problem = request.span, request.attributes, ending.problem
    if attempt and attempt.arrived and not attempt.handling:  # it never left its window
        request.waited += time.monotonic() - attempt.arrived
    attributes["coalescer.wait.seconds"] = request.waited
    attributes["coalescer.mode"] = ending.handling.mode.value
    if ending.handling.reason:
        attributes["coalescer.direct.reason"] = str(ending.handling.reason)
        attributes.pop("coalescer.batch.size", None)  # of an earlier attempt
    if ending.status:
        attributes["http.response.status_code"] = ending.status
    else:
        attributes["coalescer.error"] = "caller_left"
    if problem:
        attributes["coalescer.error"] = problem.name
    # A 4xx is no error of a server's. An answer that broke off is one, whatever its status.
    if ending.status >= 500 or (problem and ending.answer):
        attributes["error.type"] = problem.name if problem else str(ending.status)
        span.set_status(StatusCode.ERROR)
    span.set_attributes(attributes)
    span.end()


def _header(caller: Caller, lower_name: str) -> str:
    """From the exchange, since a request that matched no target has no headers of its own."""
    assert isinstance(caller, Handler)
    return caller.exchange.layout.value(lower_name, caller.exchange.values)


def _shown_path(uri: str) -> str:
    path = _AFTER_PATH.split(uri[: 2 * _LONGEST_PATH], maxsplit=1)[0]
    masked = _LIKE_A_KEY.sub("REDACTED", path)[:_LONGEST_PATH]
    # The parser keeps bytes that are not UTF-8, and one of those would fail a whole export.
    return masked.encode("ascii", "backslashreplace").decode()
