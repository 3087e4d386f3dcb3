"""ArangoDB before 3.12.3: `POST /_db/{name}/_api/batch`, multipart, matched by `Content-Id`."""

import re
from collections.abc import Sequence

from msgspec.structs import replace

from coalescer.dialects import base
from coalescer.dialects.arangodb import server as arangodb_server
from coalescer.dialects.arangodb.arrays import ArangoArrays
from coalescer.dialects.arangodb.server import ArangoOptions
from coalescer.dialects.common import causes, ids, replies, rules
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, HeaderClass, Lane, Part, Reason
from coalescer.dialects.verdict import UNEXPLAINED, Verdict
from coalescer.messages import Request, Response, media_type
from coalescer.wire import embedded, multipart

_PART_HEAD = b"Content-Type: application/x-arango-batchpart\r\nContent-Id: %b\r\n\r\n"
# A list of what is safe, since Foxx services and new APIs can appear under any other name.
_DATA_APIS = frozenset({"document", "edges"})
# Shorter paths under `gharial` manage the graph itself, and can drop whole collections.
_VERTEX_OR_EDGE = re.compile(r"/_api/gharial/[^/]+/(?:vertex|edge)/[^/]+(?P<key>/[^/]+)?")
_READ_ONLY_APIS = frozenset({"collection", "index", "view", "analyzer", "version"})
_STATEFUL_APIS = frozenset({"cursor", "transaction", "job"})
_REMOVED = "the batch endpoint is missing (ArangoDB 3.12.3 removed it)"


class ArangoDb(base.Dialect):
    options_type = ArangoOptions
    most_parts = None
    default_parts = 20  # parts run one after another, so each caller waits for the sum
    runs_parts_in_turn = True
    refusal_headers = arangodb_server.REFUSAL_HEADERS
    part_overhead = len(_PART_HEAD) + 12 + multipart.DELIMITER_SIZE
    batch_overhead = multipart.DELIMITER_SIZE

    def __init__(self, origin: str, base_path: str, options: ArangoOptions) -> None:
        super().__init__(origin, base_path, options)
        self._database = re.compile(arangodb_server.database_pattern(base_path))

    @classmethod
    def chosen_by(cls, options: ArangoOptions) -> type[base.Dialect]:
        return ArangoArrays if options.batch_api == "arrays" else cls

    def classify(self, lower_name: str) -> HeaderClass:
        return arangodb_server.classify(lower_name) or super().classify(lower_name)

    def locate(self, request: Request) -> str | Direct:
        if refused := arangodb_server.check_standalone(request):
            return refused
        database = self._database.match(request.path)
        if database is None:
            return Direct(Reason.PATH, "the path is not under /_api")
        return database[0] + "/_api/batch"

    def place(self, part: Part) -> Part | Direct:
        request = part.request
        path = _below_database(part).partition("?")[0]
        api = path.split("/")[2]
        if api == "batch":
            return rules.NESTED_BATCH
        if api in _STATEFUL_APIS:
            return Direct(Reason.TRANSACTION, "cursors, jobs and transactions outlive a request")
        if api == "gharial":
            element = _VERTEX_OR_EDGE.fullmatch(path)
            if not (element and (element["key"] or request.method == "POST")):
                return Direct(Reason.PATH, "it manages a graph, and not one vertex or edge")
        elif not (api in _DATA_APIS or (api in _READ_ONLY_APIS and request.method == "GET")):
            return Direct(Reason.PATH, "only documents, graphs and schema reads are batched")
        return arangodb_server.check_speaks_json(request) or part

    def render(self, part: Part) -> Part | Direct:
        request = part.request
        if refused := rules.check_json_body(request):
            return refused
        url = _below_database(part)
        message = embedded.write_request(request.method, url, part.headers, request.body)
        # The server counts a delimiter's CRLF to the part, so let that one end the blank line.
        return replace(part, content=message if request.body else message[:-2])

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        own_ids = ids.new_ids(len(parts))
        entries = [_PART_HEAD % own_ids[at].encode() + p.content for at, p in enumerate(parts)]
        boundary = multipart.new_boundary(entries)
        lane = parts[0].lane
        headers = [*lane.headers, ("Content-Type", f"multipart/form-data; boundary={boundary}")]
        request = Request("POST", lane.endpoint, headers, multipart.join(entries, boundary))
        return BatchRequest(request, parts, own_ids, boundary)

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        content_type = reply.header("content-type")
        boundary = multipart.boundary_of(content_type)
        if boundary is None and media_type(content_type) != "application/json":
            boundary = batch.boundary
        parts, closed = replies.mime_parts(reply.body, boundary)
        answers = replies.match_multipart(batch.ids, parts, closed, in_order=True)
        for answer in answers.values():
            answer.headers = [(k, v) for k, v in answer.headers if v or k.lower() != "server"]
        return replies.multipart_results(batch, answers)

    def verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        if reply.status == 400:
            # Parts are parsed as they run, so this can follow committed writes.
            return UNEXPLAINED
        return arangodb_server.verdict(reply) or super().verdict(batch, reply)

    def why_refused(self, lane: Lane, reply: Response) -> str:
        cause = _REMOVED if causes.is_missing(reply.status) else super().why_refused(lane, reply)
        return f"{cause}; `batch_api: arrays` batches document reads and inserts without it"

    def breaker_scope(self, lane: Lane) -> str:
        return ""


def _below_database(part: Part) -> str:
    return part.request.uri[len(part.lane.endpoint) - len("/_api/batch") :]
