"""Microsoft Graph: `POST /{version}/$batch`, JSON, matched by id."""

import base64
import binascii
import re
import secrets
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import ClassVar
from urllib.parse import unquote

import msgspec
from msgspec.structs import replace

from coalescer.dialects import base
from coalescer.dialects.common import replies, rules
from coalescer.dialects.parts import (
    ASK_DIRECTLY,
    BatchRequest,
    Decoded,
    Direct,
    GroupMode,
    HeaderClass,
    Part,
    Reason,
    Result,
)
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import BODILESS_STATUSES, Request, Response, is_json_type, media_type
from coalescer.wire import json_text
from coalescer.wire.dates import WAIT_HEADERS, asks_to_wait
from coalescer.wire.json_salvage import Salvager

_VERSION = r"/(?:v1\.0|beta)(?=/|$)"
# Graph hands these back as base64, as bare text or not at all, with nothing to tell which.
_RAW = re.compile(r"/(?:\$count|\$value|\$metadata|content|contentstream|reports)(?:[/(]|$)")
_OUTLOOK = (
    "messages|mailfolders|sendmail|mailboxsettings|inferenceclassification|outlook|getmailtips|"
    "calendar|calendars|calendargroups|calendarview|events|findmeetingtimes|reminderview|"
    "contacts|contactfolders|people|todo|photo|photos|conversations|threads|translateexchangeids"
)
_MAILBOX = re.compile(
    rf"/(?:me|(?:users|groups)(?:/([^/]+)|\('([^/]+)'\)))/(?:microsoft\.graph\.)?(?:{_OUTLOOK})\b"
)
_NO_RESOURCE = Direct(Reason.PATH, "the path names no resource below the version")
_BATCH_LENGTH = len("/$batch")
_ID_BYTES = 6  # in hex, these fit in the room that a group needs for `dependsOn`
_URL_SAFE_ALPHABET = str.maketrans("-_", "+/")


class _Reply(msgspec.Struct):
    responses: msgspec.Raw


class _Entry(msgspec.Struct, gc=False):
    id: str | int
    status: int
    headers: msgspec.Raw = replies.NO_JSON
    body: msgspec.Raw = replies.NO_JSON


_REPLY = msgspec.json.Decoder(_Reply)
_ENTRIES = replies.JsonEntries(_Entry)
_SALVAGER = Salvager("id", ("status", "headers", "body"))
_CALL_HEADERS = replies.CallHeaders(
    copied=("request-id", "x-ms-ags-diagnostic"), echoed=("client-request-id",)
)
_STRING = msgspec.json.Decoder(str)
_encode_json = msgspec.json.Encoder().encode


class Graph(base.Dialect):
    most_parts = 20
    default_parts = 20
    counts_each_part = True
    parts_per_quota = 4  # Outlook serves four concurrent requests per app and mailbox
    part_overhead = len('{"id":"20","dependsOn":["19"],,')
    batch_overhead = len('{"requests":[]}')
    group_modes = frozenset({GroupMode.ORDERED})
    binds_by_url = True
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {
        "consistencylevel": HeaderClass.PART,
        "workbook-session-id": HeaderClass.PART,
        "sdkversion": HeaderClass.TRACE,
    }

    def __init__(self, origin: str, base_path: str, options: object) -> None:
        super().__init__(origin, base_path, options)
        mount = re.split(_VERSION, base_path)[0]
        self._root = re.compile(re.escape(mount) + _VERSION)
        self._usual_root, self._usual_endpoint = f"{mount}/v1.0/", f"{mount}/v1.0/$batch"

    def locate(self, request: Request) -> str | Direct:
        if request.path.startswith(self._usual_root):
            return self._usual_endpoint
        root = self._root.match(request.path)
        if root is None:
            return Direct(Reason.PATH, "the path is under neither /v1.0 nor /beta")
        return root[0] + "/$batch"

    def place(self, part: Part) -> Part | Direct:
        request = part.request
        path = request.path[len(part.lane.endpoint) - _BATCH_LENGTH :]
        resource = (unquote(path) if "%" in path else path).lower()
        if _RAW.search(resource):
            return rules.RAW_CONTENT
        if len(resource) < 2 or resource.startswith(("/v1.0", "/beta", "/$")):
            return rules.NESTED_BATCH if resource.startswith("/$batch") else _NO_RESOURCE
        if not request.has_body and request.method not in ("GET", "DELETE"):
            return Direct(Reason.BODY, "a write without a body would get the whole batch refused")
        if refused := rules.check_head(request):
            return refused
        quota = self._mailbox(request, resource)
        return part if quota is None else replace(part, quota=quota)

    def quota_of(self, request: Request) -> Hashable:
        root = self._root.match(request.path)
        return self._mailbox(request, unquote(request.path[root.end() :]).lower()) if root else None

    def _mailbox(self, request: Request, resource: str) -> Hashable:
        mailbox = _MAILBOX.match(resource)
        if mailbox is None:
            return None
        # `/me` is another mailbox for each token.
        return mailbox[1] or mailbox[2] or hash(self.credential_of(request))

    def render(self, part: Part) -> Part | Direct:
        request = part.request
        below_version = request.uri[len(part.lane.endpoint) - _BATCH_LENGTH :]
        entry: dict[str, object] = {"method": request.method, "url": below_version}
        if part.headers:
            entry["headers"] = dict(part.headers)
        if request.body:
            # Only an object is surely JSON to Graph: it takes a string for base64.
            if refused := rules.check_json_body(request, b"{"):
                return refused
            entry["body"] = msgspec.Raw(request.body)
        return replace(part, content=_encode_json(entry)[1:])

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        # Ids cannot be guessed, so that no text in a body can name another caller's part. A group
        # has the batch to itself.
        stem = "" if parts[0].step else secrets.token_hex(_ID_BYTES) + "-"
        ids = [f"{stem}{number}" for number in range(1, len(parts) + 1)]
        entries = [b'{"id":"%b",%b' % (ids[at].encode(), p.content) for at, p in enumerate(parts)]
        if parts[0].step:
            for at in range(1, len(parts)):
                entries[at] = b'{"dependsOn":["%d"],%b' % (at, entries[at][1:])
        return BatchRequest(rules.json_batch_request(parts[0].lane, entries), parts, ids)

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        claimed: Collection[str] = ()
        try:
            entries = _ENTRIES.read(json_text.decode(_REPLY, reply.body).responses)
        except MalformedError:
            sound, claimed, _ = _SALVAGER.read(reply.body, batch.ids)
            if not (entries := _ENTRIES.read_each(sound)):
                raise
        matched = replies.match_ids(batch.ids, [(str(entry.id), entry) for entry in entries])
        decoded = Decoded(
            {
                position: _answer(entry, batch.parts[position].request, reply)
                for position, entry in matched.items()
                if 200 <= entry.status <= 599
            },
            complaint=replies.DAMAGED_JSON if claimed else "",
        )
        replies.drop_swallowers(_SALVAGER, batch, decoded, claimed)
        return _CALL_HEADERS.add(decoded, batch, reply)

    def is_from_server_root(self, link_path: str) -> bool:
        # Teams gives `/teams('t')/operations('o')`, which is below the version.
        return self._root.match(link_path) is not None

    def has_api_bodies(self, request: Request) -> bool:
        return not _RAW.search(unquote(request.path).lower().replace("/reports/", "/"))


def _answer(entry: _Entry, request: Request, reply: Response) -> Result:
    if (head := replies.entry_headers(entry.headers)) is None:
        return Outcome.UNKNOWN
    if (
        entry.status == 424
        and request.method == "GET"
        and "coalescer-group" not in request.controls
    ):
        return ASK_DIRECTLY  # it depended on nothing, so the failure is the batch's
    headers, content_type = head
    body = b"" if entry.status in BODILESS_STATUSES else bytes(entry.body)
    if content_type and len(body) > 4 and body[:1] == b"{" and entry.status < 429:
        return Response(entry.status, headers, body)  # an object, as nearly all are
    certain = True
    if body == b"null":
        body, certain = b"", entry.status != 200
    elif body.startswith(b'"'):
        body, certain = _unwrap(body, content_type)
    if not certain and request.method == "GET":
        return Outcome.UNKNOWN
    if entry.status == 200 and (not body or (body == b"{}" and replies.is_binary(content_type))):
        # An empty string or object stands in for content that the batch left out.
        if request.method == "GET":
            return ASK_DIRECTLY
        if replies.is_binary(content_type):
            return Outcome.UNKNOWN
    answer = replies.json_answer(entry.status, headers, content_type, body)
    if entry.status in (429, 503) and not asks_to_wait(answer):
        waits = {name: value for name, value in reply.headers if name.lower() in WAIT_HEADERS}
        headers += replies.json_headers(waits)[0]
    return answer


def _unwrap(string: bytes, content_type: str | None) -> tuple[bytes, bool]:
    """The likeliest bytes behind a body given as a JSON string, and whether that is certain."""
    try:
        text = json_text.decode(_STRING, string)
    except MalformedError:
        return string, False
    decoded = _from_base64(text)
    if content_type is None or is_json_type(content_type):
        if decoded is not None and json_text.is_embeddable(decoded):
            return decoded, False  # or it is a JSON string that only looks like base64
        return (string if text else b""), not text
    if decoded is None:
        return text.encode(), False
    if media_type(content_type) == "text/plain":
        # "1234" is both a count and valid base64.
        return (decoded if _is_text(decoded) else text.encode()), not text
    return decoded, True


def _from_base64(text: str) -> bytes | None:
    standard = text.translate(_URL_SAFE_ALPHABET).rstrip("=")
    try:
        return base64.b64decode(standard + "=" * (-len(standard) % 4), validate=True)
    except (binascii.Error, ValueError):
        return None


def _is_text(data: bytes) -> bool:
    return "\ufffd" not in data.decode(errors="replace")
