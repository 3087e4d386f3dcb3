"""Finding a request's endpoint and lane."""

from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple

from msgspec.structs import replace

from coalescer.dialects.array_dialect import JoiningDialect
from coalescer.dialects.bulk import failures, nearest, routes
from coalescer.dialects.bulk.endpoint import Endpoint
from coalescer.dialects.bulk.joins import Joins
from coalescer.dialects.bulk.lookups import Lookups
from coalescer.dialects.bulk.packing import Packing, prefers_no_results
from coalescer.dialects.bulk.settings import Options
from coalescer.dialects.common import arrays, rules
from coalescer.dialects.common.joiner import WrongReply
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, HeaderClass, Lane, Part, Reason
from coalescer.dialects.verdict import UNEXPLAINED, Probe, Verdict
from coalescer.messages import Request, Response

_NO_ENDPOINT = Direct(Reason.PATH, "no endpoint's `call` matches it", "endpoints")
_UNLISTED = Direct(Reason.QUERY, "it has a parameter that `query` does not list", "endpoints")
_SEMICOLON = Direct(Reason.QUERY, "some servers take its `;` for the start of another parameter")
_UNSAFE = Direct(Reason.UNSAFE_PATH, "a server might read one of its variables in two ways")
_NO_RESULTS = Direct(
    Reason.HEADER,
    "its `Prefer` asks for no results, so only an `atomic` endpoint would show that it was saved",
    "endpoints",
)
_NOT_FOR_JSON = Direct(Reason.RAW_CONTENT, "its `Accept` does not allow JSON")


class _Match(NamedTuple):
    packing: Packing
    values: dict[str, str] | None  # decoded; None if a server might read one in two ways
    bulk_uri: str
    parameters: list[str]  # those that `call` does not name
    is_listed: bool  # whether `query` has them all


class Bulk(JoiningDialect):
    options_type = Options
    methods = frozenset(routes.METHODS)
    most_parts = None
    default_parts = 100  # the most common limit of bulk endpoints, and the default `max_items`
    # Many lookups also answer 403 or 404 for one id, and writes 409.
    bad_item_statuses = JoiningDialect.bad_item_statuses | {403, 404, 409, 410, 412, 423, 424, 451}
    batch_overhead = 256  # for the members around the array
    # A joined call has its callers' own type, which may name the form of the rows.
    header_classes: ClassVar = {
        **JoiningDialect.header_classes,
        "content-type": HeaderClass.BATCH,
    }

    def __init__(self, origin: str, base_path: str, options: Options) -> None:
        super().__init__(origin, base_path, options)
        packings: list[Packing] = [Joins(e) if e.join else Lookups(e) for e in options.endpoints]
        self._packings = {packing.endpoint.call.text: packing for packing in packings}
        self.labels = [endpoint.call.text for endpoint in options.endpoints]
        self._calls = [(p.endpoint.call.path_pattern(base_path), p) for p in packings]
        # `POST /users/{id}` also matches a caller's own `POST /users/batchGet`.
        self._bulk_paths = {
            packing: [
                other.bulk.path_pattern(base_path)
                for other in options.endpoints
                if other.bulk.segments != packing.endpoint.call.segments
                and other.bulk.shares_a_path_with(packing.endpoint.call)
            ]
            for packing in packings
        }
        self._last_asked = ("", "")
        self._last_match: _Match | None = None

    def key_of(self, request: Request) -> Hashable:
        return super().key_of(request) or arrays.key_in_query(request, may_hold_ids=True)

    def label_of(self, request: Request) -> str:
        match = self._match(request)
        if match is None or self._is_bulk_call(request, match):
            return ""
        return match.packing.endpoint.call.text

    def is_read(self, request: Request) -> bool:
        match = self._match(request)
        if match is None:
            return request.is_safe
        # `read` does not vouch for a POST with a further parameter, such as `?action=delete`.
        is_as_described = match.is_listed and not self._is_bulk_call(request, match)
        return match.packing.endpoint.read and (is_as_described or request.is_safe)

    def locate(self, request: Request) -> str | Direct:
        match = self._match(request)
        if match is None:
            return _NO_ENDPOINT
        if self._is_bulk_call(request, match):
            return rules.NESTED_BATCH
        if not match.is_listed:
            return _UNLISTED
        return _UNSAFE if match.values is None else match.bulk_uri

    def place(self, part: Part) -> Part | Direct:
        request = part.request
        match = self._match(request)
        assert match and match.values is not None
        endpoint = match.packing.endpoint
        if ";" in "".join(match.parameters):
            return _SEMICOLON
        accept = request.fields.get("accept", "*/*").lower()
        if "*/*" not in accept and "json" not in accept:
            return _NOT_FOR_JSON
        if refused := rules.check_synchronous(request) or rules.check_json_type(request):
            return refused
        if prefers_no_results(request) and not endpoint.atomic:
            return _NO_RESULTS
        placed = replace(
            part,
            lane=Lane(part.lane.endpoint, part.lane.headers, endpoint.call.text),
            headers=[],
            most_items=endpoint.max_items,
            label=endpoint.call.text,
        )
        return match.packing.place(placed, match.values)

    def render(self, part: Part) -> Part | Direct:
        return self._packings[part.lane.variant].render(part)

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        return self._packings[parts[0].lane.variant].encode(parts)

    def read_success(self, batch: BatchRequest, reply: Response) -> Decoded:
        packing = self._packings[batch.parts[0].lane.variant]
        try:
            decoded = packing.acknowledgement(batch, reply) or packing.decode(batch, reply)
        except WrongReply as wrong:
            decoded = wrong.decoded()
        if decoded.complaint:
            decoded.complaint = f"for the endpoint '{packing.endpoint.call}', {decoded.complaint}"
        return decoded

    def verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        endpoint = self._packings[batch.parts[0].lane.variant].endpoint
        return failures.verdict(endpoint, batch, reply, super().verdict(batch, reply))

    def probe(self, batch: BatchRequest, reply: Response, verdict: Verdict) -> Probe | None:
        is_write = not batch.parts[0].is_read and batch.request.method != "GET"
        is_of_use = is_write and reply.status == 401 and verdict == UNEXPLAINED
        return failures.probe(batch) if is_of_use else None

    def unsafe_scope(self, lane: Lane) -> Hashable:
        return lane.variant, dict(lane.headers).get("prefer")  # which can ask for the results

    def elaborate(self, request: Request, direct: Direct) -> Direct:
        calls = [packing.endpoint.call for packing in self._packings.values()]
        found = direct == _NO_ENDPOINT and nearest.describe(request, calls, self.base_path)
        return direct._replace(why=f"{direct.why}; {found}") if found else direct

    def why_refused(self, lane: Lane, reply: Response) -> str:
        return failures.likely_cause(self._packings[lane.variant].endpoint, reply)

    def batch_method(self, lane: Lane) -> str:
        return self._packings[lane.variant].endpoint.bulk.method

    def breaker_scope(self, lane: Lane) -> str:
        # With the query, so that a bad value in one caller's says nothing against the others.
        return f"{lane.variant} {lane.endpoint}"

    def _is_bulk_call(self, request: Request, match: _Match) -> bool:
        return any(pattern.fullmatch(request.path) for pattern in self._bulk_paths[match.packing])

    def _match(self, request: Request) -> _Match | None:
        """The planner asks three questions of each request, and the next is often the same."""
        if (asked := (request.method, request.uri)) != self._last_asked:
            self._last_match, self._last_asked = self._find_match(request), asked
        return self._last_match

    def _find_match(self, request: Request) -> _Match | None:
        """The endpoint that fits; or else one that would, but for a further parameter."""
        nearest = None
        for pattern, packing in self._calls:
            call = packing.endpoint.call
            if call.method != request.method or not (found := pattern.fullmatch(request.path)):
                continue
            query = request.query
            if not (query or call.parameters):
                return self._as_match(request, packing, found.groupdict(), [])
            if read := call.read_query([pair for pair in query.split("&") if pair]):
                values, others = read
                nearest = self._as_match(request, packing, found.groupdict() | values, others)
                if nearest.is_listed:
                    break
        return nearest

    def _as_match(
        self, request: Request, packing: Packing, escaped: dict[str, str], parameters: list[str]
    ) -> _Match:
        endpoint, values = packing.endpoint, routes.decode(escaped)
        is_listed = not parameters or all(_name_of(each) in endpoint.query for each in parameters)
        uri = "" if values is None else self._bulk_uri(request, endpoint, values, parameters)
        return _Match(packing, values, uri, parameters, is_listed)

    def _bulk_uri(
        self, request: Request, endpoint: Endpoint, values: dict[str, str], parameters: list[str]
    ) -> str:
        call, bulk = endpoint.call, endpoint.bulk
        same_path = bulk.segments == call.segments
        path = request.path if same_path else self.base_path + bulk.path(values)
        if not (bulk.parameters or parameters):
            return path
        return f"{path}?" + "&".join(bulk.query(values) + sorted(parameters, key=_name_of))


def _name_of(pair: str) -> str:
    return pair.partition("=")[0]
