"""HTTP messages as plain values."""

import functools
import operator
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import msgspec

Header = tuple[str, str]
Headers = list[Header]

VIA: Header = ("Via", "1.1 coalescer")
TOKEN = re.compile(r"[!#$%&'*+\-.^_`|~0-9A-Za-z]+")
HOP_BY_HOP = frozenset(
    {
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    }
)
METHOD_OVERRIDES = frozenset({"x-http-method", "x-http-method-override", "x-method-override"})
BODILESS_STATUSES = frozenset({204, 304})

_SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})
_CONTROLS = ("coalescer-bypass", "coalescer-group")
# Java's clients offer these with every plain request, and do as well without. Accepted, they would
# end batching on their connection, and tie a forward port's connection to one host.
_DECLINED_UPGRADES = ("h2c", "tls")
_NO_CONTROLS: Mapping[str, str] = {}


def picker(positions: Sequence[int]) -> Callable[[Sequence[str]], Sequence[str]]:
    """A function that selects these positions of a sequence, with no loop in Python."""
    if len(positions) > 1:
        return operator.itemgetter(*positions)
    return operator.itemgetter(slice(positions[0], positions[0] + 1) if positions else slice(0))


class Layout:
    """What follows from a head's sequence of header names, whatever the values.

    A client sends the same few sequences again and again. Each is worked out once, so that no
    code has to walk a request's headers.
    """

    __slots__ = (
        "controls",
        "lower",
        "names",
        "overrides_method",
        "pick",
        "positions",
        "repeated",
        "size",
    )

    def __init__(self, names: Sequence[str]) -> None:
        lower = [name.lower() for name in names]
        self.size = sum(map(len, names)) + len(": \r\n") * len(names)
        self.positions: dict[str, list[int]] = {}
        for position, name in enumerate(lower):
            self.positions.setdefault(name, []).append(position)
        self.repeated = frozenset(name for name, at in self.positions.items() if len(at) > 1)
        self.controls = [name for name in _CONTROLS if name in self.positions]
        # The rest describes the end-to-end headers alone.
        kept = [at for at, name in enumerate(lower) if name != "host" and is_end_to_end(name)]
        self.pick = picker(kept)
        self.names = [names[at] for at in kept]
        self.lower = [lower[at] for at in kept]
        self.overrides_method = not METHOD_OVERRIDES.isdisjoint(self.lower)

    @staticmethod
    def of(names: tuple[str, ...]) -> "Layout":
        return _known_layout(names) if sum(map(len, names)) < 2048 else Layout(names)

    def value(self, lower_name: str, values: Sequence[str]) -> str:
        """Any header's value, with repeats joined; empty if it is absent."""
        found = self.positions.get(lower_name, ())
        return values[found[0]] if len(found) == 1 else ", ".join([values[at] for at in found])


_known_layout = functools.lru_cache(maxsize=256)(Layout)


class Request:
    """A request as the upstream should see it.

    `uri` is its path and query, byte for byte. `values` are those of the end-to-end
    headers that `layout` names, and `fields` has them by lower-case name. `body` is empty until
    it is read. `upgrade` names the protocols that it asks to switch to.
    """

    __slots__ = (
        "body",
        "controls",
        "fields",
        "has_body",
        "is_safe",
        "layout",
        "method",
        "path",
        "upgrade",
        "uri",
        "values",
    )

    def __init__(
        self,
        method: str,
        uri: str,
        headers: Iterable[Header] = (),
        body: bytes = b"",
        head: tuple[Layout, Sequence[str]] | None = None,
    ) -> None:
        """The parser gives `head`, hop-by-hop headers and all, in place of `headers`."""
        layout, values = head or _split(headers)
        self.method = method
        self.uri = uri
        self.path = uri.partition("?")[0]
        self.body, self.has_body, self.upgrade = body, bool(body), ""
        self.controls = (
            {name: layout.value(name, values) for name in layout.controls}
            if layout.controls
            else _NO_CONTROLS
        )
        self._index(layout, values)
        # By its method alone. `Dialect.is_read` has the last word on whether it may be repeated.
        self.is_safe = method in _SAFE_METHODS and not self.layout.overrides_method

    def _index(self, layout: Layout, values: Sequence[str]) -> None:
        self.layout = layout
        self.values = layout.pick(values)
        self.fields = dict(zip(layout.lower, self.values))  # noqa: B905 (a keyword costs time)
        if layout.repeated:
            for name in layout.repeated & self.fields.keys():
                self.fields[name] = layout.value(name, values)
        if "connection" in layout.positions:
            options = layout.value("connection", values).lower()
            if options != "keep-alive" and (dropped := _connection_options(options)):
                if "upgrade" in dropped:
                    self.upgrade = upgrades_to_pass(layout.value("upgrade", values))
                self.replace_headers(without(self.headers, dropped))

    @property
    def headers(self) -> Headers:
        return list(zip(self.layout.names, self.values, strict=True))

    def replace_uri(self, uri: str) -> None:
        self.uri = uri
        self.path = uri.partition("?")[0]

    def replace_headers(self, headers: Iterable[Header]) -> None:
        self._index(*_split(headers))

    def replace_body(self, body: bytes) -> None:
        if len(body) != len(self.body) and "content-length" in self.fields:
            self.replace_headers(without(self.headers, ("content-length",)))
        self.body = body

    @property
    def query(self) -> str:
        return self.uri[len(self.path) + 1 :]

    @property
    def is_streamed(self) -> bool:
        """It has a body that the proxy does not hold."""
        return self.has_body and not self.body

    @property
    def declared_length(self) -> int:
        return int(self.fields.get("content-length", "").lstrip("0") or 0)


def _split(headers: Iterable[Header]) -> tuple[Layout, Sequence[str]]:
    names, values = tuple(zip(*headers, strict=True)) or ((), ())
    return Layout.of(names), values


class Response(msgspec.Struct):
    """A whole answer. Its framing headers are added when it is written."""

    status: int
    headers: Headers
    body: bytes = b""
    phrase: str = ""

    def header(self, name: str) -> str | None:
        return find_header(self.headers, name)


def find_header(headers: Headers, lower_name: str) -> str | None:
    for name, value in headers:
        if name.lower() == lower_name:
            return value
    return None


def without(headers: Headers, lower_names: Collection[str]) -> Headers:
    return [header for header in headers if header[0].lower() not in lower_names]


def is_end_to_end(lower_name: str) -> bool:
    return lower_name not in HOP_BY_HOP and not lower_name.startswith("coalescer-")


def end_to_end(headers: Iterable[Header]) -> Headers:
    """The headers of an upstream's answer that are meant for the caller."""
    kept: Headers = []
    options = ""
    for header in headers:
        name = header[0].lower()
        if name == "connection":
            options += f",{header[1].lower()}"
        elif name not in HOP_BY_HOP and not name.startswith("coalescer-"):
            kept.append(header)
    if options and options != ",keep-alive":
        return without(kept, _connection_options(options))
    return kept


def _connection_options(value: str) -> set[str]:
    # A peer must not be able to strip the framing and leave the body to be read as a request.
    return {option.strip() for option in value.split(",")} - {"content-length"}


def upgrades_to_pass(offered: str) -> str:
    protocols = [each.strip() for each in offered.split(",")]
    return ", ".join(
        each for each in protocols if each.partition("/")[0].lower() not in _DECLINED_UPGRADES
    )


def upgrade_headers(protocols: str) -> Headers:
    return [("Connection", "Upgrade"), ("Upgrade", protocols)]


def media_type(content_type: str | None) -> str:
    return (content_type or "").partition(";")[0].strip().lower()


def is_json_type(content_type: str | None) -> bool:
    kind = media_type(content_type)
    return kind == "application/json" or kind.endswith("+json")


def to_bytes(text: str) -> bytes:
    """Undo the parser's decoding, so that bytes which are not UTF-8 survive."""
    return text.encode("utf-8", "surrogateescape")


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")
