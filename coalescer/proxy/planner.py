"""Whether a request can be batched, and with whom. `serve` and `explain` both ask here."""

import re
from collections.abc import Sequence
from urllib.parse import unquote

from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.parts import NO_LANE, Direct, HeaderClass, Lane, Part, Reason, Step
from coalescer.messages import Layout, Request, picker
from coalescer.schema.values import show_bytes
from coalescer.wire.uris import is_under

_PLAIN_URI = re.compile(r"(?:/[\w$(][\w$()'=,@.~-]*+)++(?:\?[!$-~]*+)?", re.ASCII)
_UNUSUAL_URI = re.compile(r"[^!-~]|#")
# Servers differ in how they normalise these, so a part could land outside its lane.
_UNSAFE_PATH = re.compile(r"/\.\.?(?:[/;]|$)|//|\\|[\x00-\x1f]")
# These sign in a connection, not a request: what follows on it runs as the same user.
_CONNECTION_SCHEME = re.compile(r"(?i)(?:^|, )(?:ntlm|negotiate|kerberos|nego2)(?:\s|$)")
_MOST_REMEMBERED_LAYOUTS = 256  # they come from callers
_LIST_HEADERS = frozenset({"accept", "accept-encoding", "prefer", "baggage", "tracestate"})
_IN_LANE = (HeaderClass.BATCH, HeaderClass.BOTH, HeaderClass.UNKNOWN)
_IN_PART = (HeaderClass.TRACE, HeaderClass.PART, HeaderClass.BOTH, HeaderClass.UNKNOWN)

CONNECTION_AUTH = Direct(Reason.CONNECTION_AUTH, "NTLM and Negotiate sign in a whole connection")
_UPGRADE = Direct(Reason.HEADER, "a part cannot carry `upgrade`")
_OTHER_PATH = Direct(Reason.PATH, "its path is not below that of the upstream", "upstream")


def signs_in_connection(request: Request) -> bool:
    authorization = request.fields.get("authorization", "B")
    # A bearer token is long, so it is not searched unless another header was joined to it.
    if authorization[:1] == "B" and not request.layout.repeated:
        return False
    return _CONNECTION_SCHEME.search(authorization) is not None


class _Sorting:
    """Where each header of one layout goes. It works on one value per name."""

    def __init__(self, layout: Layout, planner: "Planner") -> None:
        spellings = dict(zip(reversed(layout.lower), reversed(layout.names), strict=True))
        names = list(dict.fromkeys(layout.lower))
        kinds = [planner.class_of(name) for name in names]
        self.refusal = None
        for name, kind in zip(names, kinds, strict=True):
            if kind is HeaderClass.DIRECT:
                self.refusal = Direct(Reason.HEADER, f"a part cannot carry `{name}`")
            elif name in layout.repeated and name not in _LIST_HEADERS:
                # JSON parts have one line per name, and only lists mean the same when joined.
                self.refusal = Direct(Reason.HEADER, f"`{name}` is repeated")
        by_name = sorted(range(len(names)), key=names.__getitem__)
        shared = [at for at in by_name if kinds[at] in _IN_LANE]
        own = [at for at, kind in enumerate(kinds) if kind in _IN_PART]
        telling = [at for at in by_name if kinds[at] is HeaderClass.PART]
        self.shared, self.shared_names = picker(shared), [names[at] for at in shared]
        self.own, self.own_names = picker(own), [spellings[names[at]] for at in own]
        # Those of the part's headers that can change its answer.
        self.telling, self.telling_names = picker(telling), " ".join(names[at] for at in telling)


class Planner:
    def __init__(self, target: Target, dialect: Dialect | None = None) -> None:
        self.target = target
        self.dialect = dialect or target.make_dialect()
        self._base_path = target.upstream.path
        self._sortings: dict[Layout, _Sorting] = {}
        self._most_part_bytes = target.window.max_bytes - self.dialect.batch_overhead
        # Most requests are of the lane before, and its hash is known.
        self._last_lane = Lane("", ())
        self._last_source: tuple[object, ...] = ()

    def plan(self, request: Request, step: Step | None = None) -> Part | Direct:
        """Judge a request whose body has been read, unless it was too large or is not needed."""
        part = self.place(request, step)
        if isinstance(part, Direct):
            return part
        if request.has_body and not request.body:
            return self._too_large()
        part = self.dialect.render(part)
        if (
            isinstance(part, Part)
            and len(part.content) + self.dialect.part_overhead > self._most_part_bytes
        ):
            return Direct(Reason.TOO_LARGE, "it would not fit in a batch", "window.max_bytes")
        return part

    def place(self, request: Request, step: Step | None = None) -> Part | Direct:
        """Judge a request by its head, so that what cannot be batched is never buffered."""
        if refused := self._screen(request):
            return refused
        endpoint = self.dialect.locate(request)
        if isinstance(endpoint, Direct):
            return endpoint
        layout = request.layout
        sorting = self._sortings.get(layout) or self._sort(layout)
        if sorting.refusal:
            return sorting.refusal
        values = tuple(request.fields.values()) if layout.repeated else request.values
        own, source = sorting.own(values), (endpoint, sorting, sorting.shared(values))
        if source != self._last_source:
            if refused := _check_values(sorting.shared_names, sorting.shared(values)):
                return refused
            self._last_lane, self._last_source = _lane(endpoint, sorting, values), source
        text = "".join(own)
        is_plain = text.isascii() and text.isprintable()
        if not is_plain and (refused := _check_values(sorting.own_names, own)):
            return refused
        is_read, merge_key = self.dialect.is_read(request), None
        if is_read and request.method == "GET" and self.target.merge_reads and not step:
            merge_key = request.uri, sorting.telling_names, *sorting.telling(values)
        headers = [*zip(sorting.own_names, own)]  # noqa: B905 (a keyword costs time)
        return self.dialect.place(Part(request, self._last_lane, headers, is_read, step, merge_key))

    def unbatched(self, request: Request) -> Part:
        """What the limits and the retry policy need to know of a request that cannot be batched."""
        dialect = self.dialect
        is_read = dialect.is_read(request)
        if is_read and not request.is_safe:
            # A request may be excluded or bypassed just because it only looks like a listed read.
            is_read = not (request.layout.overrides_method or self._screen(request))
        quota, label = dialect.quota_of(request), dialect.label_of(request)
        items = dialect.items_of(request) if self.target.rate_limit_unit == "items" else 1
        return Part(request, NO_LANE, [], is_read, quota=quota, items=items, label=label)

    def _too_large(self) -> Direct:
        why = f"the body is larger than {show_bytes(self.target.max_body)}"
        return Direct(Reason.TOO_LARGE, why, "max_body")

    def lane_by_head(self, request: Request) -> Lane:
        """The lane that a request would be in but for the dialect's rules."""
        endpoint = self.dialect.locate(request)
        values = tuple(request.fields.values())
        return _lane(
            "" if isinstance(endpoint, Direct) else endpoint, self._sort(request.layout), values
        )

    def class_of(self, lower_name: str) -> HeaderClass:
        kind = self.dialect.classify(lower_name)
        is_listed = kind is HeaderClass.UNKNOWN and lower_name in self.target.part_headers
        return HeaderClass.PART if is_listed else kind

    def _screen(self, request: Request) -> Direct | None:
        target = self.target
        if signs_in_connection(request):
            return CONNECTION_AUTH
        if self._base_path and self._is_elsewhere(request):
            return _OTHER_PATH
        if request.upgrade:
            return _UPGRADE
        controls = request.controls
        if controls and controls.get("coalescer-bypass", "0").lower() not in ("0", "false", ""):
            return Direct(Reason.BYPASS, "it carries `Coalescer-Bypass`")
        for rule in target.exclude:
            if rule.matches(request):
                return Direct(Reason.EXCLUDED, f"it matches the rule `{rule.text}`", "exclude")
        if request.method not in self.dialect.methods:
            return Direct(Reason.METHOD, f"{target.dialect} batches cannot carry {request.method}")
        if not _PLAIN_URI.fullmatch(request.uri) and _is_unsafe(request):
            why = "the target has a dot segment, an empty segment or an unescaped character"
            return Direct(Reason.UNSAFE_PATH, why)
        if request.has_body:
            if request.method == "GET":
                return Direct(Reason.BODY, "a GET with a body cannot be a part")
            if request.declared_length > target.max_body:
                return self._too_large()
        return None

    def _is_elsewhere(self, request: Request) -> bool:
        """The forward port gives a target every path on its host."""
        return not is_under(request.uri, self._base_path)

    def _sort(self, layout: Layout) -> _Sorting:
        if len(self._sortings) >= _MOST_REMEMBERED_LAYOUTS:
            self._sortings.clear()
        return self._sortings.setdefault(layout, _Sorting(layout, self))


def _lane(endpoint: str, sorting: _Sorting, values: Sequence[str]) -> Lane:
    return Lane(endpoint, tuple(zip(sorting.shared_names, sorting.shared(values), strict=True)))


def _check_values(names: Sequence[str], values: Sequence[str]) -> Direct | None:
    for name, value in zip(names, values, strict=True):
        # Tokens are long, and the HTTP parser lets no control character through but tab.
        if not value.isascii() or ("\t" in value if len(value) > 256 else not value.isprintable()):
            return Direct(Reason.HEADER, f"the value of `{name.lower()}` is not plain ASCII")
    return None


def _is_unsafe(request: Request) -> bool:
    return bool(_UNUSUAL_URI.search(request.uri) or _UNSAFE_PATH.search(unquote(request.path)))
