"""The settings and their defaults."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import urlsplit

from coalescer.config.addresses import Address, BaseUrl, ExcludeRule, TunnelRule, canonical_host
from coalescer.config.outbound import Outbound
from coalescer.config.starters import dialect_hint
from coalescer.config.store import STORE
from coalescer.dialects import DIALECTS
from coalescer.dialects.base import Dialect
from coalescer.messages import TOKEN
from coalescer.schema import sections, values
from coalescer.schema.values import Count, Delay, Duration, Rate, Size, Switch, ValueType, Whole


def proxy_address(proxy: str) -> Address:
    url = urlsplit(proxy)
    return Address(url.hostname or "", url.port or 80)


def _parse_proxy(text: str) -> str:
    url = urlsplit(text)
    if url.scheme != "http" or not url.hostname or url.port == 0 or url.path.strip("/"):
        raise ValueError
    return text


def _show_proxy(text: str) -> str:
    credentials, _, address = urlsplit(text).netloc.rpartition("@")
    return f"http://{'***@' if credentials else ''}{address}"


def _parse_directory(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise ValueError from None


def _show_path(path: Path) -> str:
    return str(path.absolute())


_ADDRESS = ValueType("HOST:PORT, such as 127.0.0.1:8080", Address.parse, str)
_URL = ValueType(
    "an http:// or https:// URL with no user, password or query", BaseUrl.parse, str, secret=True
)
_FILE = ValueType("a file's path", Path, _show_path)
_DIRECTORY = ValueType(
    "a directory's path, such as /var/lib/coalescer", _parse_directory, _show_path
)
PROXY = ValueType("http://[USER:PASSWORD@]HOST:PORT", _parse_proxy, _show_proxy, secret=True)
_TUNNEL = ValueType(
    "HOST[:PORT] with no scheme or path, such as login.example.com, '*.example.com:*' or "
    "'[::1]:8443'",
    TunnelRule.parse,
    str,
    secret=True,  # a URL put here by mistake may hold a password
    many=True,
)
DIALECT = values.choice(*DIALECTS)._replace(hint=dialect_hint)
_PREFIX = values.matching(r"/|(/[\w~-][\w.~-]*)+/?", "a path such as /graph")
_HOST = values.matching(r"[\w.-]+", "a host name with no scheme or port")
_TRACES_PATH = "/v1/traces"
_HEADER = values.matching(TOKEN.pattern, "a header's name")


@dataclass(frozen=True)
class Tls:
    cert: Annotated[Path, _FILE]
    key: Annotated[Path, _FILE._replace(secret=True)]


@dataclass(frozen=True)
class WindowSettings:
    mode: Annotated[str, values.choice("adaptive", "fixed", "observe")] = "adaptive"
    max_wait: Delay = 0.010
    max_requests: Count = 20
    max_bytes: Size = 4_000_000
    target_latency: Annotated[float | None, values.DURATION] = None
    given: frozenset[str] = frozenset()  # the keys that the user set; only others may stretch


@dataclass(frozen=True)
class Throttle:
    retries: Whole = 0
    default_wait: Duration = 1.0


@dataclass(frozen=True)
class Target:
    name: str
    dialect: Annotated[str, DIALECT]
    upstream: Annotated[BaseUrl, _URL]
    options: Any  # the dialect's own settings
    prefix: Annotated[str, _PREFIX._replace(parse=lambda t: _PREFIX.parse(t).rstrip("/"))] = ""
    host: Annotated[str, _HOST._replace(parse=lambda t: _HOST.parse(t).lower())] = ""
    listen: Annotated[Address | None, _ADDRESS] = None
    tls: Tls | None = None
    window: WindowSettings = field(default_factory=WindowSettings)
    timeout: Duration = 100.0  # what .NET's HttpClient and the Graph SDKs wait
    is_timeout_given: bool = False  # otherwise it spares the calls that are never batched
    max_in_flight: Count = 64
    max_queued: Count = 10_000
    max_queued_bytes: Size = 64_000_000
    max_buffered_bytes: Size = 128_000_000
    max_lanes: Count = 10_000
    max_body: Size = 4_000_000
    max_reply: Size = 64_000_000
    merge_reads: Switch = True
    group_timeout: Duration = 10.0
    throttle: Throttle = field(default_factory=Throttle)
    rate_limit: Annotated[Rate | None, values.RATE] = None
    rate_limit_scope: Annotated[str, values.choice("credential", "user", "target")] = "credential"
    rate_limit_unit: Annotated[str, values.choice("calls", "items")] = "calls"
    pace: Rate | None = None  # the service's published limit, if there is no `rate_limit`
    learns_pace: bool = False  # from 429s, if there is no `rate_limit`
    store: str | None = field(default=None, repr=False)  # `rate_limit_store`, if it has use for it
    verify_reads: values.Percentage = 0.0
    exclude: Annotated[
        tuple[ExcludeRule, ...],
        ValueType(
            "[METHOD] PATH, such as 'POST /v1.0/*'", ExcludeRule.parse, lambda r: r.text, many=True
        ),
    ] = ()
    part_headers: Annotated[
        tuple[str, ...], _HEADER._replace(parse=lambda t: _HEADER.parse(t).lower(), many=True)
    ] = ()
    rewrite_links: Switch = True
    public_url: Annotated[BaseUrl | None, _URL] = None
    probe_interval: Delay = 60.0
    connect_timeout: Duration = 10.0
    idle_timeout: Duration = 4.0  # Node and Apache close an idle connection after 5 s
    ca_file: Annotated[Path | None, _FILE] = None
    proxy: Annotated[str | None, PROXY] = field(default=None, repr=False)

    def make_dialect(self) -> Dialect:
        chosen = DIALECTS[self.dialect].chosen_by(self.options)
        return chosen(self.upstream.origin, self.upstream.path, self.options)

    def origins(self) -> list[BaseUrl]:
        """Where a client of the forward port calls it: its upstream's origin, then its `host`'s."""
        own = self.upstream._replace(host=canonical_host(self.upstream.host), path="")
        if not self.host:
            return [own]
        # Not every port: another one may be another service, whose tokens must not come here.
        ports = {443: "https", 80: "http", own.port: own.scheme}
        host = canonical_host(self.host)
        return [own, *(BaseUrl(scheme, host, port, "") for port, scheme in ports.items())]

    def show(self) -> dict[str, object]:
        shown = sections.show(self) | sections.show(self.options)
        has_default = not self.make_dialect().counts_each_part
        if has_default and not (self.rate_limit or self.pace or self.learns_pace):
            shown["rate_limit"] = "none"
        return shown


@dataclass(frozen=True)
class Forward:
    """The port that an app's HTTPS_PROXY names."""

    ca_dir: Annotated[Path, _DIRECTORY]
    listen: Annotated[Address, _ADDRESS] = Address("127.0.0.1", 8081)  # noqa: RUF009
    tunnel: Annotated[tuple[TunnelRule, ...] | None, _TUNNEL] = None  # (): nothing is tunnelled
    max_tunnels: Count = 1024
    tunnel_idle_timeout: Duration = 300.0
    proxy: Annotated[str | None, PROXY] = field(default=None, repr=False)
    # Otherwise a tunnel may be silent for as long as both its ends are open.
    is_timeout_given: bool = field(default=False, compare=False)
    # Only `run` sets the rest.
    is_only_way_in: bool = False
    inherited: Outbound = field(default=Outbound(), repr=False)
    ca_file: Path | None = None

    def proxy_for(self, origin: BaseUrl) -> str | None:
        return self.proxy or self.inherited.proxy_for(origin)


@dataclass(frozen=True)
class Limits:
    max_request_line: Size = 80 * 1024  # Graph callers send 64 KB, to which a prefix is added
    max_header_bytes: Size = 64 * 1024  # tokens with many group claims pass 16 KB
    max_headers: Count = 128
    max_connections: Count = 16_384
    max_reply_bytes: Size = 200_000_000  # with the other defaults, well inside the chart's 1Gi
    client_timeout: Duration = 60.0
    keepalive_timeout: Duration = 620.0  # above the 600 s that load balancers keep a connection


@dataclass(frozen=True)
class Drain:
    delay: Delay = 0.0
    timeout: Duration = 25.0  # inside Kubernetes' default grace period of 30 s


@dataclass(frozen=True)
class Log:
    level: Annotated[str, values.choice("debug", "info", "warning", "error")] = "info"
    format: Annotated[str, values.choice("auto", "json", "console")] = "auto"
    requests: Switch = False


@dataclass(frozen=True)
class Tracing:
    endpoint: Annotated[BaseUrl | None, _URL] = None  # None: the one that OTEL_* names

    def url(self) -> str:
        """Where spans are posted. Raises ConfigError if nothing says."""
        endpoint = self.endpoint
        if not endpoint and (whole := _url_from("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")):
            return str(whole)
        endpoint = endpoint or _url_from("OTEL_EXPORTER_OTLP_ENDPOINT")
        if not endpoint:
            message = "missing; expected a collector's URL, such as http://collector:4318"
            raise sections.fail("tracing.endpoint", f"{message}, or OTEL_EXPORTER_OTLP_ENDPOINT")
        return str(endpoint).removesuffix(_TRACES_PATH) + _TRACES_PATH


def _url_from(variable: str) -> BaseUrl | None:
    text = os.environ.get(variable)
    return sections.read_value(_URL, text, f"tracing: {variable}") if text else None


@dataclass(frozen=True)
class Config:
    targets: dict[str, Target]
    listen: Annotated[Address, _ADDRESS] = Address("127.0.0.1", 8080)  # noqa: RUF009
    admin: Annotated[Address, _ADDRESS] = Address("127.0.0.1", 9464)  # noqa: RUF009
    tls: Tls | None = None
    limits: Limits = field(default_factory=Limits)
    drain: Drain = field(default_factory=Drain)
    log: Log = field(default_factory=Log)
    forward: Forward | None = None
    tracing: Tracing | None = None
    rate_limit_store: Annotated[str | None, STORE] = field(default=None, repr=False)

    def ports(self) -> dict[str, Address]:
        """The addresses to be bound, by their settings' keys."""
        ports = {
            f"targets.{name}.listen" if target.listen else "listen": target.listen or self.listen
            for name, target in self.targets.items()
        }
        ports["admin"] = self.admin
        if self.forward:
            ports["forward.listen"] = self.forward.listen
        return ports

    def without_routes(self) -> list[Target]:
        """The targets that have no route, if there are several. One alone needs none."""
        unrouted = [t for t in self.targets.values() if not (t.listen or t.host or t.prefix)]
        return unrouted if len(unrouted) > 1 else []

    def forward_only(self) -> set[str]:
        """Targets that only the forward port tells apart, by their upstreams."""
        unrouted = self.without_routes()
        are_distinct = len({target.upstream for target in unrouted}) == len(unrouted)
        return {target.name for target in unrouted} if self.forward and are_distinct else set()

    def files(self) -> list[Path]:
        """The certificate files that these settings name."""
        pairs = [tls for tls in (self.tls, *(t.tls for t in self.targets.values())) if tls]
        authorities = [target.ca_file for target in self.targets.values() if target.ca_file]
        return [*(path for tls in pairs for path in (tls.cert, tls.key)), *authorities]

    def show(self) -> dict[str, object]:
        targets = {name: target.show() for name, target in self.targets.items()}
        return sections.show(self) | {"targets": targets}
