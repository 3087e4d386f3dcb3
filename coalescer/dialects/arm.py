"""Azure Resource Manager: `POST /batch`, JSON, matched by name, polled above 20 parts."""

import re
import uuid
from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar
from urllib.parse import unquote

import msgspec
from msgspec.structs import replace

from coalescer.dialects import base
from coalescer.dialects.common import replies, rules
from coalescer.dialects.common.headers import TRACE_HEADERS
from coalescer.dialects.parts import (
    ASK_DIRECTLY,
    BatchRequest,
    Decoded,
    Direct,
    Follow,
    HeaderClass,
    Lane,
    Part,
    Reason,
    Result,
)
from coalescer.dialects.verdict import Cause, Verdict
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import BODILESS_STATUSES, Request, Response, is_json_type
from coalescer.wire import json_text
from coalescer.wire.dates import retry_delay
from coalescer.wire.json_salvage import Salvager

_ENDPOINT = "/batch?api-version=2022-12-01"
_MOST_PARTS_WITH_BODIES = 20
_MOST_PARTS_INLINE = 20
_DEFAULT_POLL_DELAY = 1.0
_RAW = re.compile(r"/(?:content|\$value)/?$")


class _Reply(msgspec.Struct, rename="camel"):
    responses: msgspec.Raw = replies.NO_JSON  # an inline reply
    value: msgspec.Raw = replies.NO_JSON  # a polled one
    next_link: str | None = None


class _Entry(msgspec.Struct, rename="camel", gc=False):
    name: str
    http_status_code: int
    headers: msgspec.Raw = replies.NO_JSON
    content: msgspec.Raw = replies.NO_JSON


_REPLY = msgspec.json.Decoder(_Reply)
_ENTRIES = replies.JsonEntries(_Entry)
_SALVAGER = Salvager("name", ("httpStatusCode", "headers", "content", "contentLength"))
# Not the rate-limit counters: those of the batch call are the tenant's, and not the part's.
_CALL_HEADERS = replies.CallHeaders(
    copied=("x-ms-request-id", "x-ms-correlation-request-id", "x-ms-routing-request-id"),
    echoed=("x-ms-client-request-id", "x-ms-correlation-request-id"),
)
_encode_json = msgspec.json.Encoder().encode


class Arm(base.Dialect):
    most_parts = 500
    default_parts = 20  # above this the reply has to be polled for, which takes seconds
    counts_each_part = True
    stretched_parts = default_parts  # polls would spend the calls that a larger batch saves
    part_overhead = len('{"name":"",,') + 36
    batch_overhead = len('{"requests":[]}')
    binds_by_url = True  # a caller's own batch request may hold absolute URLs
    pages_in_properties = True  # Cost Management puts it there
    # Parts have only been seen to carry telemetry, so any header that changes the answer is lost.
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {
        **dict.fromkeys(
            (
                "if-match",
                "if-none-match",
                "if-modified-since",
                "if-unmodified-since",
                "prefer",
            ),
            HeaderClass.DIRECT,
        ),
        **dict.fromkeys(
            ("commandname", "parametersetname", "x-ms-command-name"),
            HeaderClass.TRACE,
        ),
    }

    def __init__(self, origin: str, base_path: str, options: object) -> None:
        super().__init__(origin, base_path, options)
        self._mount = re.split(r"(?i)/(?:subscriptions|providers|tenants)(?=/|$)", base_path)[0]

    def classify(self, lower_name: str) -> HeaderClass:
        if lower_name.startswith("x-ms-") and lower_name not in TRACE_HEADERS:
            return self.header_classes.get(lower_name, HeaderClass.DIRECT)
        return super().classify(lower_name)

    def locate(self, request: Request) -> str | Direct:
        return self._mount + _ENDPOINT

    def place(self, part: Part) -> Part | Direct:
        request = part.request
        path = unquote(request.path[len(self._mount) :]).lower()
        if (path + "/").startswith("/batch/"):
            return rules.NESTED_BATCH
        if not (path + "/").startswith(("/subscriptions/", "/providers/", "/tenants/")):
            return Direct(Reason.PATH, "the path is not under /subscriptions, /providers, /tenants")
        # Node's `fetch` sends `*` on every call, which asks for nothing.
        if request.fields.get("accept-language", "*") != "*":
            return Direct(Reason.HEADER, "a part cannot carry `accept-language`")
        accept = request.fields.get("accept", "*/*").lower()
        if _RAW.search(path) or not ("json" in accept or "*/*" in accept):
            return rules.RAW_CONTENT
        if not request.has_body:
            return part
        return rules.check_json_type(request) or replace(part, most_items=_MOST_PARTS_WITH_BODIES)

    def render(self, part: Part) -> Part | Direct:
        request = part.request
        entry: dict[str, object] = {
            "httpMethod": request.method,
            "relativeUrl": request.uri[len(self._mount) :],
            "requestHeaderDetails": dict(part.headers),
        }
        if request.body:
            if refused := rules.check_json_body(request, b"{"):
                return refused
            entry["content"] = msgspec.Raw(request.body)
        return replace(part, content=_encode_json(entry)[1:])

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        stem = str(uuid.uuid4())[:-4]
        names = [f"{stem}{position:04x}" for position in range(len(parts))]
        entries = [
            b'{"name":"%b",%b' % (name.encode(), part.content)
            for name, part in zip(names, parts, strict=True)
        ]
        return BatchRequest(rules.json_batch_request(parts[0].lane, entries), parts, names)

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        pending = reply.status == 202
        claimed: Collection[str] = ()
        try:
            page = json_text.decode(_REPLY, reply.body)
            inline = page.responses != replies.NO_JSON
            entries = _ENTRIES.read(page.responses if inline else page.value)
        except MalformedError:
            # The next poll shows a pending batch's results again.
            page, entries, claimed = (_Reply(), [], ()) if pending else _salvage(batch, reply)
        matched = replies.match_ids(batch.ids, [(entry.name.lower(), entry) for entry in entries])
        results = {
            position: _answer(entry, batch.parts[position].request)
            for position, entry in matched.items()
            if 200 <= entry.http_status_code <= 599
        }
        decoded = Decoded(results, complaint=replies.DAMAGED_JSON if claimed else "")
        replies.drop_swallowers(_SALVAGER, batch, decoded, claimed)
        if pending:
            delay = retry_delay(reply, _DEFAULT_POLL_DELAY)
            decoded.follow = Follow(reply.header("location"), delay)
        elif page.next_link:
            decoded.follow = Follow(page.next_link, 0)
        return _CALL_HEADERS.add(decoded, batch, reply)

    def verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        usual = super().verdict(batch, reply)
        # The batch call spends the tenant's reads, and most parts their subscription's. So direct
        # calls may still pass.
        return Verdict(usual.outcome) if usual.cause is Cause.RATE_LIMITED else usual

    def why_refused(self, lane: Lane, reply: Response) -> str:
        if reply.status != 429:
            return super().why_refused(lane, reply)
        return (
            f"{self.batch_url(lane)} is throttled while direct calls are not, as each batch spends "
            "one of the tenant's reads; a longer `window.max_wait` makes fewer batches"
        )

    def is_location_followed(self, status: int) -> bool:
        return True  # the SDKs poll a 201's too

    def has_api_bodies(self, request: Request) -> bool:
        return not _RAW.search(request.path.lower())


def _salvage(batch: BatchRequest, reply: Response) -> tuple[_Reply, list[_Entry], Collection[str]]:
    is_polled = len(batch.ids) > _MOST_PARTS_INLINE
    found = _SALVAGER.read(reply.body, batch.ids, is_page=is_polled)
    # A page that was cut short is better fetched again.
    if not found.entries or (is_polled and not found.ending):
        raise MalformedError("the JSON is not of the expected form")
    page = json_text.decode(_REPLY, b'{"value":[' + (found.ending if is_polled else b"]}"))
    return page, _ENTRIES.read_each(found.entries), found.claimed


def _answer(entry: _Entry, request: Request) -> Result:
    status = entry.http_status_code
    if (head := replies.entry_headers(entry.headers)) is None:
        return Outcome.UNKNOWN
    headers, content_type = head
    body = bytes(entry.content)
    if body == b"null" or status in BODILESS_STATUSES:
        body = b""
    if request.method == "GET":
        # A read can time out only for being in a batch, so a direct call may fare better.
        timed_out_in_batch = status == 503 and b'"ServerTimeout"' in body
        not_json = body.startswith(b'"') or not is_json_type(content_type or "application/json")
        if timed_out_in_batch or (not_json and (body or status == 200)):
            return Outcome.UNKNOWN
        # Only a finished operation is known to answer a GET with no content.
        if status == 200 and not body and "operation" not in request.path.lower():
            return ASK_DIRECTLY
    return replies.json_answer(status, headers, content_type, body)
