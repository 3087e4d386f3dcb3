"""OData services: `POST {service root}/$batch`, multipart, matched by position."""

import re
import secrets
from collections.abc import Mapping, Sequence
from typing import ClassVar
from urllib.parse import unquote

from msgspec.structs import replace

from coalescer.dialects import base
from coalescer.dialects.common import replies, rules
from coalescer.dialects.odata import replies as odata_replies
from coalescer.dialects.odata.query import QueryRules
from coalescer.dialects.odata.settings import ODataOptions, SettingsTrial, common_status
from coalescer.dialects.parts import (
    ASK_DIRECTLY,
    BatchRequest,
    Decoded,
    Direct,
    GroupMode,
    HeaderClass,
    Lane,
    Part,
    Reason,
)
from coalescer.dialects.verdict import Verdict
from coalescer.errors import Outcome
from coalescer.messages import Request, Response
from coalescer.wire import embedded, multipart

_PART_HEAD = (
    b"Content-Type: application/http\r\nContent-Transfer-Encoding: binary\r\nContent-ID: %b\r\n\r\n"
)
_CHANGE_SET_HEAD = b"Content-Type: multipart/mixed; boundary=%b\r\n\r\n"
_URL_REFERENCE = re.compile(r"^\$([0-9]+)(?=[/?]|$)|[?&]\$id=\$([0-9]+)")
_BODY_REFERENCE = re.compile(rb'"(?:\$|\\u0024)(?:[0-9]|\\u003[0-9])++["/\\]')
_LINE_ENDS_AS_SPACES = bytes.maketrans(b"\r\n", b"  ")
_LOOKS_ABSOLUTE = re.compile(r"[a-z][a-z0-9+.-]*:")
_ISOLATION = frozenset({"isolation", "odata-isolation"})
_REFERENCE = Direct(Reason.REFERENCE, "`$1` and the like mean something only in an atomic group")


class OData(base.Dialect):
    options_type: ClassVar[type] = ODataOptions
    methods = base.Dialect.methods | {"MERGE"}
    most_parts = 1000
    default_parts = 10  # parts run one after another, so each caller waits for the sum
    runs_parts_in_turn = True
    part_overhead = len(_PART_HEAD) + len(_CHANGE_SET_HEAD) + 4 * multipart.DELIMITER_SIZE
    batch_overhead = multipart.DELIMITER_SIZE
    group_modes = frozenset({GroupMode.ATOMIC})
    binds_by_url = True
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {
        **dict.fromkeys(
            ("odata-version", "odata-maxversion", "dataserviceversion", "maxdataserviceversion"),
            HeaderClass.BOTH,
        ),
        "x-csrf-token": HeaderClass.BOTH,
        "accept-language": HeaderClass.BOTH,  # a server may pick one language for the whole call
        **dict.fromkeys(_ISOLATION, HeaderClass.BATCH),
        "from": HeaderClass.BATCH,  # the standard forbids it in a part
        "content-id": HeaderClass.DIRECT,
    }
    # Some servers read only a body's first line. In valid JSON a line end can only be spacing.
    _one_line_bodies = True
    _raw = re.compile(r"/(?:\$metadata|\$value)(?:[/?]|$)")

    _call_headers = replies.CallHeaders(
        copied=("request-id", "sprequestguid", "ms-correlation-x"), echoed=("client-request-id",)
    )

    def __init__(self, origin: str, base_path: str, options: ODataOptions) -> None:
        super().__init__(origin, base_path, options)
        self._options = options
        self._root = (options.service_root or base_path).rstrip("/") + "/"
        self._query: QueryRules | None = QueryRules(options.part_query, options.batch_query)
        self._trial: SettingsTrial | None = SettingsTrial(options)

    def locate(self, request: Request) -> str | Direct:
        if not request.path.startswith(self._root):
            return Direct(Reason.PATH, "the path is outside the service root", "service_root")
        query = request.query
        context = self._query.context_of(query) if query and self._query else ""
        return f"{self._root}$batch{context}"

    def place(self, part: Part) -> Part | Direct:
        request, fields = part.request, part.request.fields
        # A step cannot go direct, so it keeps an option that is not known to pick the context.
        if self._query and not part.step and (refused := self._query.check(request.query)):
            return refused
        relative = request.uri[part.lane.endpoint.index("/$batch") + 1 :]
        resource = (unquote(relative) if "%" in relative else relative).lower()
        if resource.startswith("$batch"):
            return rules.NESTED_BATCH
        if self._raw.search("/" + resource):
            return rules.RAW_CONTENT
        if resource[:1] in ("", "?") or (":" in resource and _LOOKS_ABSOLUTE.match(resource)):
            return Direct(Reason.PATH, "the path names no resource below the service root")
        if "x-csrf-token" in fields and fields["x-csrf-token"].lower() == "fetch":
            return Direct(Reason.HEADER, "a CSRF token is not handed out in a part")
        if "cookie" in fields and resource.partition("?")[0] in ("login", "logout"):
            return Direct(Reason.CREDENTIAL, "it would change the session that its batch shares")
        if not (part.step or _ISOLATION.isdisjoint(fields)):
            return Direct(Reason.HEADER, "`Isolation` would put its whole batch in one transaction")
        if part.step and request.method == "GET":
            return Direct(Reason.METHOD, "a change set cannot hold a read")
        if "$" in resource and (reference := _URL_REFERENCE.search(resource)):
            if not part.step:
                return _REFERENCE
            if not 0 < float(reference[1] or reference[2]) < part.step.number:
                return Direct(Reason.REFERENCE, "its URL refers to a step that is not before it")
        return rules.check_head(request) or replace(part, notes=relative)

    def render(self, part: Part) -> Part | Direct:
        request, headers, body = part.request, part.headers, part.request.body
        if body:
            if refused := rules.check_json_body(request):
                return refused
            if not part.step and _BODY_REFERENCE.search(body):
                return _REFERENCE
            headers = [*headers, ("Content-Length", str(len(body)))]
            if self._one_line_bodies:
                body = body.translate(_LINE_ENDS_AS_SPACES)
        content = embedded.write_request(request.method, self._part_url(part), headers, body)
        return replace(part, content=content)

    def _part_url(self, part: Part) -> str:
        relative: str = part.notes
        if part.step:
            reference = re.sub("^%24", "$", relative)
            if _URL_REFERENCE.match(reference):
                return reference
        if self._options.part_urls == "relative":
            return relative
        return ("" if self._options.part_urls == "path" else self.origin) + part.request.uri

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        # A group has the batch to itself, so its ids are its steps. Elsewhere they cannot be
        # guessed, so that no spelling of `$1` can reach another caller's entity.
        is_group = parts[0].step is not None
        first = 1 if is_group else 10**9 + secrets.randbits(29)
        ids = [str(first + position) for position in range(len(parts))]
        entries = [
            _PART_HEAD % part_id.encode() + part.content
            for part_id, part in zip(ids, parts, strict=True)
        ]
        if is_group:
            entries = [_change_set(entries)]
        elif self._options.odata_version == "2":
            # v2 takes a write only in a change set. With one each, no caller undoes another's.
            entries = [
                entry if part.request.method == "GET" else _change_set([entry])
                for entry, part in zip(entries, parts, strict=True)
            ]
        boundary = multipart.new_boundary(entries)
        lane = parts[0].lane
        headers = [
            *lane.headers,
            ("Content-Type", f"multipart/mixed; boundary={boundary}"),
            ("Accept", "multipart/mixed"),
        ]
        if _ISOLATION.isdisjoint(parts[0].request.fields):  # a transaction must stop at an error
            headers.append(("Prefer", "odata.continue-on-error"))
        if self._options.odata_version == "4" and "odata-version" not in dict(lane.headers):
            headers.append(("OData-Version", "4.0"))
        request = Request("POST", lane.endpoint, headers, multipart.join(entries, boundary))
        return BatchRequest(request, parts, ids)

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        decoded = odata_replies.decode(batch, reply, stops_on_error=self._options.stops_on_error)
        if self._trial and (doubted := self._trial.doubted(batch, reply, decoded)):
            if status := common_status(batch, decoded, doubted):
                # Every part failed alike, perhaps for how it was written.
                return Decoded(rest=Verdict(Outcome.NOT_RUN, status=status))
            decoded.results |= dict.fromkeys(doubted, ASK_DIRECTLY)
            if self._trial.urls_work:
                decoded.complaint = self.why_refused(batch.parts[0].lane, reply)
        return self._call_headers.add(decoded, batch, reply)

    def why_refused(self, lane: Lane, reply: Response) -> str:
        cause = self._trial and self._trial.likely_cause(reply)
        return f"{self.batch_url(lane)} {cause}" if cause else super().why_refused(lane, reply)

    def has_api_bodies(self, request: Request) -> bool:
        return not self._raw.search(unquote(request.uri).lower())


def _change_set(entries: list[bytes]) -> bytes:
    boundary = multipart.new_boundary(entries)
    return _CHANGE_SET_HEAD % boundary.encode() + multipart.join(entries, boundary)
