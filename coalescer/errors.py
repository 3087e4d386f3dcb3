"""The failures that the proxy reports itself."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from coalescer.messages import Header, Response, find_header


class ConfigError(Exception):
    """The proxy cannot run with these settings. The message is meant for the operator."""


class MalformedError(Exception):
    """Bytes from a peer do not follow their format. The message never quotes them."""


class Outcome(enum.StrEnum):
    """What became of a request that has no answer from the upstream."""

    NOT_RUN = "not_run"
    UNKNOWN = "unknown"


class _ProblemType(NamedTuple):
    status: int
    title: str
    proxy_error: str  # an error type of RFC 9209


_TYPES = {
    "bad_request": _ProblemType(400, "The request is not valid HTTP", "http_request_error"),
    "bad_group": _ProblemType(400, "The group cannot be run", "http_request_error"),
    "tunnel_refused": _ProblemType(403, "The proxy may not connect there", "http_request_denied"),
    "no_route": _ProblemType(404, "No target serves this request", "destination_not_found"),
    "client_timeout": _ProblemType(408, "The request came too slowly", "http_request_error"),
    "group_incomplete": _ProblemType(
        408, "The group was not complete in time", "http_request_error"
    ),
    "target_too_long": _ProblemType(414, "The request line is too long", "http_request_error"),
    "group_failed": _ProblemType(
        424, "Another step of the group failed", "proxy_internal_response"
    ),
    "rate_limited": _ProblemType(429, "No upstream call is left in time", "http_request_denied"),
    "headers_too_large": _ProblemType(
        431, "The request headers are too large", "http_request_error"
    ),
    "internal_error": _ProblemType(500, "The proxy failed", "proxy_internal_error"),
    "unknown_method": _ProblemType(501, "The method is not supported", "http_request_error"),
    "upstream_unreachable": _ProblemType(
        502, "The upstream is unreachable", "destination_unavailable"
    ),
    "upstream_tls": _ProblemType(502, "TLS to the upstream failed", "tls_protocol_error"),
    "upstream_broke": _ProblemType(502, "The upstream's answer broke off", "connection_terminated"),
    "reply_too_large": _ProblemType(502, "The batch reply is too large", "http_response_body_size"),
    "bad_reply": _ProblemType(502, "The batch reply has no answer for this", "http_protocol_error"),
    "batch_refused": _ProblemType(502, "The upstream refused the batch", "http_protocol_error"),
    "queue_full": _ProblemType(503, "The proxy's queue is full", "proxy_internal_response"),
    "overloaded": _ProblemType(
        503, "The upstream is too busy to take it in time", "proxy_internal_response"
    ),
    "too_many_lanes": _ProblemType(503, "The proxy has too many lanes", "proxy_internal_response"),
    "too_many_connections": _ProblemType(503, "Too many connections", "connection_limit_reached"),
    "too_many_tunnels": _ProblemType(503, "Too many tunnels", "connection_limit_reached"),
    "shutting_down": _ProblemType(503, "The proxy is shutting down", "proxy_internal_response"),
    "timeout": _ProblemType(504, "The upstream did not answer in time", "http_response_timeout"),
}
PROBLEM_NAMES = tuple(_TYPES)

_OUTCOME_TEXT = {
    Outcome.NOT_RUN: "The request was not run.",
    Outcome.UNKNOWN: "The outcome is unknown: the upstream may have run the request.",
}


class Problem(Exception):
    """A failure to tell a caller about, as an RFC 9457 document."""

    def __init__(
        self,
        name: str,
        detail: str,
        outcome: Outcome = Outcome.NOT_RUN,
        headers: Sequence[Header] = (),
    ) -> None:
        super().__init__(name, detail)
        self.name = name
        self.detail = detail
        self.outcome = outcome
        self.headers = headers

    @property
    def status(self) -> int:
        status = _TYPES[self.name].status
        # A service mesh retries a 503 by itself, which could run a write twice.
        return 502 if status == 503 and self.outcome is Outcome.UNKNOWN else status

    def response(self) -> Response:
        problem_type = _TYPES[self.name]
        document = {
            "type": f"urn:coalescer:{self.name}",
            "title": problem_type.title,
            "status": self.status,
            "detail": f"{self.detail} {_OUTCOME_TEXT[self.outcome]}".lstrip(),
            "outcome": self.outcome,
        }
        headers = [
            ("Content-Type", "application/problem+json"),
            ("Proxy-Status", f'coalescer; error={problem_type.proxy_error}; details="{self.name}"'),
            *self.headers,
        ]
        if self.status == 503 and not find_header(headers, "retry-after"):
            headers.append(("Retry-After", "1"))
        return Response(self.status, headers, msgspec.json.encode(document))


class StaleConnection(Problem):
    """A kept connection closed before any of the answer came. It may have been closing already."""
