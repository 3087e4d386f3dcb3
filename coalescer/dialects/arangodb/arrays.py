"""ArangoDB's document API, which reads or inserts an array at once, matched by position."""

import re
from collections.abc import Sequence
from urllib.parse import quote, unquote

import msgspec
from msgspec.structs import replace

from coalescer.dialects.arangodb import server as arangodb_server
from coalescer.dialects.arangodb.server import ArangoOptions
from coalescer.dialects.array_dialect import ArrayDialect
from coalescer.dialects.common import arrays
from coalescer.dialects.parts import (
    ASK_DIRECTLY,
    BatchRequest,
    Decoded,
    Direct,
    HeaderClass,
    Lane,
    Part,
    Reason,
    Result,
)
from coalescer.dialects.verdict import UNEXPLAINED, Cause, Verdict
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Request, Response, without
from coalescer.wire import json_text

_READS, _INSERTS = "document reads", "document inserts"
_DOCUMENT = r"(?P<api>/_api/document/[\w-]+)(?:/(?P<key>[^/]+))?"
_LEGAL_KEY = re.compile(r"[\w:.@()+,=;$!*'%-]{1,254}", re.ASCII)
_PLAIN_ESCAPES = re.compile(r"(?:[^%]|%[0-9A-Fa-f]{2})*+")
_REVISION = re.compile(r"[!#-~]+")
# Each of these acts on every element as on a single document. python-arango sends `silent=0`.
_INSERT_OPTION = (
    r"(?:(?:waitForSync|returnNew|returnOld|overwrite|overwriteMode|keepNull|mergeObjects"
    r"|refillIndexCaches|versionAttribute)=\w*|silent=(?:0|[Ff]alse))"
)
_INSERT_QUERY = re.compile(rf"(?:{_INSERT_OPTION}(?:&{_INSERT_OPTION})*)?", re.ASCII)

_BAD_JSON, _NO_SUCH_COLLECTION = 600, 1203
# A document's key, type, edge ends, shard keys or schema is wrong.
_INVALID = frozenset({1221, 1222, 1227, 1233, 1466, 1620})
# Also: a resource limit, a conflict, not found, and a unique constraint.
_NOT_STORED = _INVALID | {32, 1200, 1202, 1210}


class _Element(msgspec.Struct, gc=False):
    key: str | None = msgspec.field(name="_key", default=None)
    revision: str = msgspec.field(name="_rev", default="")


class _Failure(msgspec.Struct):
    number: int = msgspec.field(name="errorNum")


_ELEMENTS = msgspec.json.Decoder(list[_Element])
_FAILURE = msgspec.json.Decoder(_Failure)


class ArangoArrays(ArrayDialect):
    options_type = ArangoOptions
    most_parts = None
    default_parts = 100
    stretched_parts = 1000
    refusal_headers = arangodb_server.REFUSAL_HEADERS

    def __init__(self, origin: str, base_path: str, options: ArangoOptions) -> None:
        super().__init__(origin, base_path, options)
        self._path = re.compile(arangodb_server.database_pattern(base_path) + _DOCUMENT, re.ASCII)

    def classify(self, lower_name: str) -> HeaderClass:
        return arangodb_server.classify(lower_name) or super().classify(lower_name)

    def locate(self, request: Request) -> str | Direct:
        if refused := arangodb_server.check_standalone(request):
            return refused
        path = self._path.fullmatch(request.path)
        if path is None or request.method != ("GET" if path["key"] else "POST"):
            why = "only reads and inserts of one document have an array form"
            return Direct(Reason.PATH, why, "batch_api")
        if path["key"]:
            if request.query:
                return Direct(Reason.QUERY, "a read in an array takes no options")
            # Without `onlyget`, this PUT would replace the documents.
            return request.path[: path.end("api")] + "?onlyget=true"
        if not _INSERT_QUERY.fullmatch(request.query):
            return Direct(Reason.QUERY, "an option may mean something else for an array")
        return request.uri

    def place(self, part: Part) -> Part | Direct:
        request, key = part.request, None
        if part.is_read:
            written = request.path.rpartition("/")[2]
            key = unquote(written)
            if not (_PLAIN_ESCAPES.fullmatch(written) and _LEGAL_KEY.fullmatch(key)):
                return Direct(Reason.PATH, "the key is not one that a document can have")
        lane = Lane(part.lane.endpoint, part.lane.headers, _READS if part.is_read else _INSERTS)
        refused = arangodb_server.check_speaks_json(request)
        return refused or replace(part, lane=lane, headers=[], notes=key)

    def render(self, part: Part) -> Part | Direct:
        if part.is_read:
            return replace(part, content=arrays.write_json({"_key": part.notes}))
        read = arrays.read_request(part.request.body)
        if read is None:
            return arrays.NOT_AN_OBJECT
        document = read[0]
        key = document.get("_key")
        if "_key" in document and not (type(key) is str and _LEGAL_KEY.fullmatch(key)):
            return Direct(Reason.BODY, "`_key` is not one that a document can have")
        return replace(part, content=part.request.body, notes=key)

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        lane = parts[0].lane
        body = b"[%b]" % b",".join([part.content for part in _first_of_each_key(parts).values()])
        request = arrays.batch_request(lane, body, "PUT" if lane.variant == _READS else "POST")
        return BatchRequest(request, parts, ())

    def batch_method(self, lane: Lane) -> str:
        return "PUT" if lane.variant == _READS else "POST"

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        is_read = batch.parts[0].is_read
        if reply.status not in ((200,) if is_read else (201, 202)):
            raise MalformedError("the status is not that of an array's reply")
        sent = _first_of_each_key(batch.parts)
        spans, elements = arrays.read_elements(reply.body), json_text.decode(_ELEMENTS, reply.body)
        if not _are_in_order(elements, [*sent.values()]):
            return Decoded(complaint="the array does not hold one element a document, in order")
        headers = without(arrays.shared_headers(reply), ("x-arango-error-codes",))
        head, decoded = Response(reply.status, headers), Decoded(shared_headers=headers)
        place = None if is_read else self._place_of(batch.request)
        for position, span, element in zip(sent, spans, elements, strict=True):
            decoded.results[position] = _result(element, span, head, place)
        # A part whose key was in the array already was left out of it.
        by_key = {part.notes: decoded.results[position] for position, part in sent.items()}
        for position, part in enumerate(batch.parts):
            decoded.results.setdefault(position, by_key[part.notes] if is_read else ASK_DIRECTLY)
        return decoded

    def verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        number = arangodb_server.error_number(reply)
        if (reply.status, number) == (404, _NO_SUCH_COLLECTION):
            return arangodb_server.NO_SUCH_PLACE
        if reply.status == 400 and (number == _BAD_JSON or number in _INVALID):
            # The array is parsed, and in a cluster dealt out to shards, before any of it is stored.
            return Verdict(Outcome.NOT_RUN, Cause.BAD_ITEM)
        if reply.status == 400 or arrays.is_array(reply.body):
            return UNEXPLAINED
        return arangodb_server.verdict(reply) or super().verdict(batch, reply)

    def why_refused(self, lane: Lane, reply: Response) -> str:
        return "the server, or a gateway before it, refuses the document arrays of `batch_api`"

    def _place_of(self, insert: Request) -> str:
        """How the `Location` of a document begins. The server always names the database."""
        path = self._path.match(insert.path)
        assert path is not None
        database = quote(unquote(path["database"] or "_system"), safe="")
        return f"/_db/{database}{path['api']}/"


def _first_of_each_key(parts: Sequence[Part]) -> dict[int, Part]:
    """By position. Elements run in no promised order, so an array may name a key only once."""
    seen: set[str] = set()
    firsts = {}
    for position, part in enumerate(parts):
        if part.notes is None or part.notes not in seen:
            seen.add(part.notes)
            firsts[position] = part
    return firsts


def _are_in_order(elements: list[_Element], parts: list[Part]) -> bool:
    """A part that named no key gets a new one, which no other part or element can have."""
    if len(elements) != len(parts):
        return False
    taken = {part.notes for part in parts}
    for element, part in zip(elements, parts, strict=True):
        if element.key is not None and element.key != part.notes:
            if part.notes is not None or element.key in taken:
                return False
            taken.add(element.key)
    return True


def _result(element: _Element, span: msgspec.Raw, head: Response, place: str | None) -> Result:
    """`place` is None for a read. A stored document may hold `"error": true`, so `_key` decides."""
    if element.key is None or not _REVISION.fullmatch(element.revision):
        # An error element lacks the status and the details that a single call's error has.
        return ASK_DIRECTLY if place is None or _was_not_stored(span) else Outcome.UNKNOWN
    headers = [*head.headers, ("Etag", f'"{element.revision}"')]
    if place is not None:
        headers.append(("Location", place + quote(element.key, safe="")))
    return Response(head.status, headers, bytes(span))


def _was_not_stored(span: msgspec.Raw) -> bool:
    try:
        return json_text.decode(_FAILURE, span).number in _NOT_STORED
    except MalformedError:
        return False
