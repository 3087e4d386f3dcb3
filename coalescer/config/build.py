"""From a YAML document to settings, with the rules that tie them together."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from coalescer.config import extras, layout, store
from coalescer.config.addresses import Address
from coalescer.config.settings import DIALECT, Config, Target, Tls, WindowSettings, proxy_address
from coalescer.dialects import DIALECTS
from coalescer.dialects.parts import HeaderClass
from coalescer.errors import ConfigError
from coalescer.schema import sections, values
from coalescer.schema.sections import fail

_NAME = values.matching(r"[A-Za-z0-9][\w.-]{0,62}", "a name of letters, digits, '.', '_' and '-'")
_LOOP = (
    "is the proxy's own `forward.listen`, so calls would go round in a loop; "
    "name your network's outbound proxy, or leave this out"
)


@dataclasses.dataclass(frozen=True)
class Overrides:
    """Settings that outrank the document's, written as in it: `{"window": {"mode": "observe"}}`."""

    target: Mapping[str, object] = dataclasses.field(default_factory=dict)  # for every target
    top: Mapping[str, object] = dataclasses.field(default_factory=dict)
    needs_routes: bool = True  # False: accept targets that only `run` can tell apart


NO_OVERRIDES = Overrides()
FOR_ANY_COMMAND = Overrides(needs_routes=False)


def build(
    document: object, directory: Path = Path(), overrides: Overrides = NO_OVERRIDES
) -> Config:
    """Check a YAML document whose scalars are strings. Files are relative to `directory`."""
    layout.check(sections.mapping(document, ""))
    keys = _overlay(document, overrides.top, "")
    sections.reject_unknown(keys, [*sections.names(Config), "targets"], "")
    declared = keys.pop("targets", None)
    if not declared or not isinstance(declared, dict):
        raise fail("targets", f"expected at least one named target, as in {layout.SMALLEST}")
    targets = {}
    for name, settings in declared.items():
        name = sections.read_value(_NAME, name, "targets")
        settings = _overlay(settings, overrides.target, f"targets.{name}")
        targets[name] = _build_target(name, settings, directory)
    config = sections.read(Config, keys, "", targets=targets)
    forward = config.forward and dataclasses.replace(
        config.forward,
        ca_dir=directory / config.forward.ca_dir,
        is_timeout_given=(
            sections.mapping(keys["forward"], "forward").get("tunnel_idle_timeout") is not None
        ),
    )
    config = dataclasses.replace(config, tls=_anchor(config.tls, directory), forward=forward)
    _check_routes(config, overrides.needs_routes)
    _check_forward(config)
    if config.tracing:
        extras.require("tracing", "opentelemetry.exporter.otlp.proto.http", "tracing")
        config.tracing.url()
    return _with_store(config, config.rate_limit_store) if config.rate_limit_store else config


def _with_store(config: Config, url: str) -> Config:
    """Give it to the targets that have a count or a pause to share."""
    extras.require("redis", "redis", "rate_limit_store")
    for name, path in store.files_of(url).items():
        if not Path(path).is_file():
            raise fail("rate_limit_store", f"the file that `{name}` names does not exist: {path}")
    targets = {
        name: dataclasses.replace(target, store=url)
        for name, target in config.targets.items()
        if (target.rate_limit or target.throttle.retries) and target.window.mode != "observe"
    }
    return dataclasses.replace(config, targets=config.targets | targets)


def _overlay(section: object, overrides: Mapping[str, object], key: str) -> dict[str, object]:
    keys = sections.mapping(section, key)
    for name, value in overrides.items():
        keys[name] = (
            _overlay(keys.get(name), value, sections.join(key, name))
            if isinstance(value, dict)
            else value
        )
    return keys


def _build_target(name: str, settings: object, directory: Path) -> Target:
    key = f"targets.{name}"
    keys = sections.mapping(settings, key)
    if keys.get("dialect") is None:
        optional = [
            n for dialect in DIALECTS.values() for n in sections.names(dialect.options_type)
        ]
        sections.reject_unknown(keys, sections.names(Target) + optional, key)
        raise fail(f"{key}.dialect", f"missing; expected {DIALECT.expected}")
    dialect = DIALECTS[sections.read_value(DIALECT, keys["dialect"], f"{key}.dialect")]
    own = sections.names(dialect.options_type)
    sections.reject_unknown(keys, sections.names(Target) + own, key)
    options: object = sections.read(
        dialect.options_type, {n: keys.pop(n) for n in own if n in keys}, key
    )
    dialect = dialect.chosen_by(options)
    window = sections.mapping(keys.get("window"), f"{key}.window")
    target = sections.read(
        Target,
        keys,
        key,
        name=name,
        options=options,
        window=WindowSettings(
            max_requests=dialect.default_parts,
            given=frozenset(name for name, value in window.items() if value is not None),
        ),
        is_timeout_given=keys.get("timeout") is not None,
        pace=dialect.default_pace if keys.get("rate_limit") is None else None,
        learns_pace=keys.get("rate_limit") is None
        and keys.get("rate_limit_unit") != "items"
        and not dialect.counts_each_part,
        max_in_flight=dialect.default_in_flight,
    )
    try:
        _check_target(target)
    except ConfigError as error:
        raise ConfigError(f"{key}.{error}") from None
    ca_file = target.ca_file and directory / target.ca_file
    return dataclasses.replace(target, tls=_anchor(target.tls, directory), ca_file=ca_file)


def _anchor(tls: Tls | None, directory: Path) -> Tls | None:
    return tls and Tls(directory / tls.cert, directory / tls.key)


def _check_target(target: Target) -> None:
    dialect, window = target.make_dialect(), target.window
    dialect.check_route(target.prefix)
    for name, value, limit in (
        ("max_requests", window.max_requests, dialect.most_parts),
        ("max_bytes", window.max_bytes, dialect.most_bytes),
    ):
        if limit is not None and value > limit:
            message = f"expected at most {limit}, the limit of {target.dialect}, but found {value}"
            raise fail(f"window.{name}", message)
    for name, wait in (("max_wait", window.max_wait), ("target_latency", window.target_latency)):
        if wait is not None and wait >= target.timeout:
            limit_text = values.show_seconds(target.timeout)
            raise fail(f"window.{name}", f"expected less than `timeout`, which is {limit_text}")
    if target.tls and not target.listen:
        raise fail("tls", "needs a `listen` of the target's own; or set `tls` at the top level")
    for name in target.part_headers:
        if dialect.classify(name) not in (
            HeaderClass.UNKNOWN,
            HeaderClass.PART,
            HeaderClass.TRACE,
        ):
            raise fail("part_headers", f"{name!r} has a fixed meaning and cannot travel per part")


def _check_routes(config: Config, needs_routes: bool) -> None:
    excused = config.forward_only() if needs_routes else _told_apart_by_run(config)
    owners: dict[tuple[object, str, str], str] = {}
    tls_of: dict[Address, Tls | None] = {config.listen: config.tls}
    for name, target in config.targets.items():
        key, address = f"targets.{name}", target.listen or config.listen
        own_free_port = target.listen is not None and address.port == 0
        if address == config.admin and address.port:
            raise fail(f"{key}.listen" if target.listen else "listen", "is the `admin` address too")
        tls = target.tls or config.tls
        if not own_free_port and tls_of.setdefault(address, tls) != tls:
            raise fail(f"{key}.tls", f"differs from that of the other targets on {address}")
        route = (name if own_free_port else address, target.host, target.prefix)
        if (other := owners.setdefault(route, name)) != name and name not in excused:
            message = f"has the same route as {other!r}; give one a `prefix`, `host` or `listen`"
            if not (config.forward or target.listen or target.host or target.prefix):
                message += ", or add a `forward` section if apps come by HTTPS_PROXY"
            raise fail(key, message)


def _told_apart_by_run(config: Config) -> set[str]:
    """It finds a target by its upstream, and then by the paths that it batches."""
    unrouted = config.without_routes()
    services = [(target.upstream, target.dialect, target.options) for target in unrouted]
    return {t.name for n, t in enumerate(unrouted) if services[n] not in services[:n]}


def _check_forward(config: Config) -> None:
    if config.forward is None:
        return
    listen = config.forward.listen
    for key, address in config.ports().items():
        if key != "forward.listen" and listen.clashes_with(address):
            message = f"{listen} is taken by `{key}`, which is {address}; give one another port"
            raise fail("forward.listen", message)
    if config.forward.proxy and listen.receives(*proxy_address(config.forward.proxy)):
        raise fail("forward.proxy", _LOOP)
    for name, target in config.targets.items():
        upstream = target.upstream
        if target.proxy and listen.receives(*proxy_address(target.proxy)):
            raise fail(f"targets.{name}.proxy", _LOOP)
        if not target.proxy and listen.receives(upstream.host, upstream.port):
            message = "is the proxy's own `forward.listen`; give the address of the service itself"
            raise fail(f"targets.{name}.upstream", message)
