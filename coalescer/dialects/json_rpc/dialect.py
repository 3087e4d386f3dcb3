"""JSON-RPC 2.0 over HTTP: calls go in an array, under ids of our own."""

import fnmatch
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec
from msgspec.structs import replace

from coalescer.dialects.array_dialect import ArrayDialect
from coalescer.dialects.common import arrays, ids, rules
from coalescer.dialects.json_rpc import failures, replies
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, Lane, Part, Reason
from coalescer.dialects.verdict import Probe, Verdict
from coalescer.errors import MalformedError
from coalescer.messages import Request, Response
from coalescer.schema import values
from coalescer.wire import json_text

# anvil and aria2 take 2 MB, and an nginx in front of them half of that.
_MOST_BYTES = 1_000_000
_LARGEST_ID = 2**53  # above this, a JavaScript server would round it
_MEMBERS = frozenset({"jsonrpc", "method", "params", "id"})
# Each call takes what it returns off a queue, so a second one would lose it.
_READS_IN_NAME_ONLY = frozenset({"eth_getFilterChanges"})

_LONG_WORD = re.compile(r"[\w-]{20}")
_TEXT = msgspec.json.Decoder(str)
_PATTERNS = values.matching(
    r"[\w.:/$*-]+", "a method's name, in which * stands for any text, such as eth_get*"
)._replace(many=True)


@dataclass(frozen=True)
class JsonRpcOptions:
    reads: Annotated[tuple[str, ...], _PATTERNS] = ()
    exclude_methods: Annotated[tuple[str, ...], _PATTERNS] = ()


class JsonRpc(ArrayDialect):
    options_type = JsonRpcOptions
    methods = frozenset({"POST"})
    most_parts = None
    default_parts = 20  # parts run one after another
    stretched_parts = 100  # Erigon's limit; geth's is 1,000
    runs_parts_in_turn = True
    throttles_calls = True
    quota_may_count_size = True
    longest_trusted_wait = 10.0
    part_overhead = len('{"id":1000000000000,,')

    def __init__(self, origin: str, base_path: str, options: JsonRpcOptions) -> None:
        super().__init__(origin, base_path, options)
        self._reads = _Patterns(options.reads)
        self._excluded = _Patterns(options.exclude_methods)

    def key_of(self, request: Request) -> Hashable:
        # Providers put the key in the query, or in the path, as in /v3/KEY.
        in_path = request.path if _LONG_WORD.search(request.path) else ""
        return arrays.key_in_query(request) or super().key_of(request) or in_path

    def credential_of(self, request: Request) -> Hashable:
        return super().credential_of(request) or request.path

    def is_read(self, request: Request) -> bool:
        is_call = request.method == "POST"
        return self._holds_only_reads(request.body) if is_call else request.is_safe

    def locate(self, request: Request) -> str | Direct:
        return request.uri

    def place(self, part: Part) -> Part | Direct:
        return arrays.check_json_head(part.request) or replace(part, headers=[])

    def render(self, part: Part) -> Part | Direct:
        request = part.request
        read = arrays.read_request(request.body) if len(request.body) < _MOST_BYTES else None
        if read is None:
            return _not_one_call(request.body)
        call, members = read
        method = call.get("method")
        if type(method) is not str or not call.keys() <= _MEMBERS:
            return Direct(Reason.BODY, "it names no method, or has a member that JSON-RPC lacks")
        if self._excluded.match(method):
            return Direct(Reason.EXCLUDED, "its method is listed", "exclude_methods")
        if refused := _check_call(call):
            return refused
        own_id = members.pop("id")
        content = arrays.write_json(members)[1:]
        return replace(
            part, content=content, most_bytes=_MOST_BYTES, operation=method, notes=own_id
        )

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        own_ids = ids.new_ids(len(parts))
        # Writes go first: geth fails all that follows a slow or a large read.
        ordered = sorted(zip(own_ids, parts, strict=True), key=lambda pair: pair[1].is_read)
        calls = [b'{"id":%b,%b' % (own_id.encode(), part.content) for own_id, part in ordered]
        request = arrays.batch_request(parts[0].lane, b"[%b]" % b",".join(calls))
        return BatchRequest(request, parts, own_ids)

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        return replies.decode(batch, reply)

    def verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        return failures.verdict(batch, reply)

    def probe(self, batch: BatchRequest, reply: Response, verdict: Verdict) -> Probe | None:
        return failures.probe(batch, reply, verdict)

    def why_refused(self, lane: Lane, reply: Response) -> str:
        return (
            f"the server fails whole arrays (status {reply.status}); it may do so for one call's "
            "error, or take no batches, or fewer calls than `window.max_requests`"
        )

    def _is_read_method(self, method: str) -> bool:
        if method in _READS_IN_NAME_ONLY:
            return method in self._reads.names
        return self._reads.match(method)

    def _holds_only_reads(self, body: bytes) -> bool:
        try:
            calls = arrays.read_elements(body) if arrays.is_array(body) else [msgspec.Raw(body)]
            return all(
                call.keys() <= _MEMBERS
                and self._is_read_method(json_text.decode(_TEXT, call["method"]))
                for call in map(arrays.read_members, calls)
            )
        except (MalformedError, KeyError):
            return False


class _Patterns:
    """Names in which `*` stands for any text."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self.names = frozenset(patterns)
        # A pattern's other characters mean nothing to fnmatch, whose expressions never backtrack.
        self._any = re.compile("|".join(map(fnmatch.translate, patterns)) or "(?!)")

    def match(self, method: str) -> bool:
        return self._any.match(method) is not None


def _not_one_call(body: bytes) -> Direct:
    if arrays.is_array(body):
        return rules.NESTED_BATCH
    if len(body) >= _MOST_BYTES:
        return Direct(Reason.TOO_LARGE, "it would fill a batch by itself")
    return arrays.NOT_AN_OBJECT


def _check_call(call: dict[str, Any]) -> Direct | None:
    if call.get("jsonrpc") != "2.0":
        return Direct(Reason.BODY, "it is not JSON-RPC 2.0")
    if "id" not in call:
        return Direct(Reason.BODY, "it is a notification, which gets no entry in a batch reply")
    own_id = call["id"]
    if not (type(own_id) is str or (type(own_id) is int and 0 <= own_id <= _LARGEST_ID)):
        return Direct(Reason.BODY, "servers differ on an id that is not text or a plain number")
    if type(call.get("params", [])) not in (list, dict):
        return Direct(Reason.BODY, "`params` is neither an array nor an object")
    if "subscribe" in call["method"].lower():
        return Direct(Reason.ASYNC, "a subscription outlives its request")
    return None
