"""Warnings about settings that are valid, but unlikely to do what their author meant."""

import itertools
import os
import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from coalescer.config.addresses import ExcludeRule
from coalescer.config.lint import samples
from coalescer.config.routes import RouteTable, routed_targets
from coalescer.config.settings import Config, Target, proxy_address
from coalescer.dialects.bulk.settings import Options as BulkOptions
from coalescer.dialects.json_rpc.dialect import JsonRpcOptions as RpcOptions
from coalescer.dialects.odata.settings import ODataOptions
from coalescer.dialects.parts import Direct
from coalescer.errors import Problem
from coalescer.messages import Request
from coalescer.schema import sections
from coalescer.schema.values import show_bytes
from coalescer.telemetry.tracing import sampling
from coalescer.wire.uris import is_under

_PLACEHOLDER = re.compile(r"\{[^/{}]*\}|<[^/<>]*>")
_LEADING_VERSION = re.compile(r"^/v[0-9.]+(?=/)")
_SET_A_KEY = (
    "Point it at the id in a result, as in `key: /id`. Results in an object are matched by its "
    "names, which `key: name` says. "
)

_Findings = Iterator[tuple[str, str]]  # a target's setting, and the text


class Advice(NamedTuple):
    target: str  # "" for a setting at the top level
    setting: str  # its key inside the target, such as `exclude[0]`
    text: str

    def __str__(self) -> str:
        return (
            f"{sections.join(self.target and f'targets.{self.target}', self.setting)}: {self.text}"
        )


def advise(config: Config) -> list[Advice]:
    at_top = itertools.chain(
        on_routes(config), _on_ports(config), _on_tracing(config), _on_store(config)
    )
    advice = [Advice("", setting, text) for setting, text in at_top]
    for name, target in config.targets.items():
        findings = itertools.chain(
            _on_loops(config, target),
            _on_upstream(config, target),
            _on_service_root(target),
            _on_endpoints(target),
            _on_exclude(target),
            _on_part_headers(target),
            _on_idle_settings(config, target),
        )
        advice += [Advice(name, setting, text) for setting, text in findings]
    return advice


def on_routes(config: Config) -> _Findings:
    """Only `check` and `explain` get so far with such a file. `run` gives each target a port."""
    if (unrouted := config.without_routes()) and not config.forward_only():
        *others, last = (f"`{target.name}`" for target in unrouted)
        yield (
            "targets",
            f"{', '.join(others)} and {last} have no routes. That is valid for `coalescer run`, "
            "but `coalescer serve` needs routes: give each a `prefix`, `host` or `listen`.",
        )


def _on_store(config: Config) -> _Findings:
    if config.rate_limit_store and not any(target.store for target in config.targets.values()):
        yield (
            "rate_limit_store",
            "It has no effect until a target has a `rate_limit`, or `throttle.retries`.",
        )


def _on_ports(config: Config) -> _Findings:
    for (key, address), (other_key, other) in itertools.combinations(config.ports().items(), 2):
        if address != other and address.clashes_with(other):
            yield (
                key,
                f"{address} overlaps `{other_key}`, which is {other}, so one of them may fail to "
                "start. Give one another port.",
            )
    forward = config.forward
    if forward and forward.tunnel is None and not forward.listen.is_loopback:
        yield (
            "forward.tunnel",
            "`forward.listen` is not on loopback, so every host but the targets' is refused, "
            "sign-in hosts too. List those that the app needs, or write `tunnel: []` for none.",
        )


def _on_tracing(config: Config) -> _Findings:
    if not config.tracing:
        return
    if sampling.is_switched_off(os.environ):
        yield "tracing", "OTEL_SDK_DISABLED or OTEL_TRACES_EXPORTER switches it off."
    if complaint := sampling.Sampler.from_environment(os.environ).complaint:
        yield "tracing", complaint
    if urlsplit(config.tracing.url()).port == 4317:
        yield (
            "tracing.endpoint",
            "4317 is the usual port of OTLP over gRPC. The proxy sends OTLP over HTTP, which "
            "collectors take on 4318.",
        )


def _on_loops(config: Config, target: Target) -> _Findings:
    """These are no errors, because the file's other targets work all the same."""
    upstream = target.upstream
    called = proxy_address(target.proxy) if target.proxy else (upstream.host, upstream.port)
    key = next((key for key, own in config.ports().items() if own.receives(*called)), None)
    if key is None:
        return
    start = f"It is the proxy's own `{key}` address"
    if target.proxy:
        yield "proxy", f"{start}. Name your network's outbound proxy, or leave this out."
    elif fate := "reach the admin port" if key == "admin" else _dead_end(config, target):
        yield (
            "upstream",
            f"{start}, so requests would {fate}. `upstream` is where the service runs and `{key}` "
            "is where the proxy does; give them different addresses.",
        )


def _dead_end(config: Config, target: Target) -> str | None:
    """What becomes of a request passed from target to target, unless it gets out."""
    seen, uri = set(), target.upstream.path + "/x"
    while target.name not in seen:
        seen.add(target.name)
        upstream = target.upstream
        neighbours = [
            other
            for address, other in routed_targets(config)
            if address.receives(upstream.host, upstream.port)
        ]
        if target.proxy or not neighbours:
            return None
        try:
            target, uri = RouteTable(neighbours).route(upstream.host, uri)
        except Problem:
            return "come back to it and find no route"
    return "go round in a loop"


def _on_upstream(config: Config, target: Target) -> _Findings:
    upstream, prefix = target.upstream, target.prefix
    if (upstream.scheme, upstream.port) in (("http", 443), ("https", 80)):
        usual = "https" if upstream.port == 443 else "http"
        yield "upstream", f"Port {upstream.port} usually speaks {usual}. Start it with {usual}://."
    if config.forward and config.forward.is_only_way_in:
        return  # the forward port does not put the upstream's path before a request's
    tail = samples.own_tail(target)
    if tail and not prefix.endswith(tail):
        yield (
            "upstream",
            f"It ends in {tail}, which is put before every request's path. Callers must then send "
            f"{prefix}/..., and not {prefix}{tail}/... If they send {tail} themselves, take it "
            "off `upstream`.",
        )
    elif samples.ends_at_a_call(target):
        yield (
            "upstream",
            "It is the URL of one call, and each request's path is added to it. Give only the "
            "service's base URL, and let callers send the rest.",
        )


def _on_service_root(target: Target) -> _Findings:
    if not isinstance(target.options, ODataOptions):
        return
    given, base = target.options.service_root, target.upstream.path
    root = (given or base).rstrip("/")
    if given is None and not base:
        yield (
            "service_root",
            "It is not set and `upstream` has no path, so batches go to /$batch. Set it to the "
            "path that holds $metadata, such as `service_root: /odata/v4/shop`, or to / if the "
            "service is at the root.",
        )
    elif document := re.search(r"/\$(?:batch|metadata)$", root):
        yield (
            "service_root" if given else "upstream",
            f"It should end at the service's root. Take {document[0]} off it.",
        )
    elif not (is_under(root, base) or is_under(base, root)):
        yield (
            "service_root",
            "No request is below it, because each starts with the path of `upstream`, so nothing "
            f"is batched. Write `service_root: {base}{root}`.",
        )


def _on_endpoints(target: Target) -> _Findings:
    endpoints = target.options.endpoints if isinstance(target.options, BulkOptions) else ()
    for index, endpoint in enumerate(endpoints):
        if re.search(r",\s*/", text := endpoint.results[0].text):
            yield (
                f"endpoints[{index}].results",
                f"It is read as one pointer. For several, write `results: [{text}]`.",
            )
        if endpoint.key is None and not (endpoint.join and endpoint.read):
            mend = "" if endpoint.join else _SET_A_KEY
            yield (
                f"endpoints[{index}].key",
                f"It is not set, so the results of '{endpoint.call}' are matched by position, and "
                f"a server that reorders them could give a caller another's. {mend}If the server "
                "promises the order, write `key: position`.",
            )


def _on_exclude(target: Target) -> _Findings:
    for index, rule in enumerate(target.exclude):
        if fault := _fault_of(rule, target):
            yield f"exclude[{index}]", fault


def _fault_of(rule: ExcludeRule, target: Target) -> str | None:
    dialect, base = target.make_dialect(), target.upstream.path
    if rule.method != "*" and rule.method not in dialect.methods:
        batched = ", ".join(sorted(dialect.methods))
        return f"The rule has no effect, because {target.dialect} batches only {batched}."
    methods = () if rule.method == "*" else (rule.method,)

    def may_match(glob: str) -> bool:
        return samples.may_batch(target, unquote(glob), methods)

    causes = []
    glob, has_query, _ = rule.glob.partition("?")
    if has_query:
        causes.append("rules do not see the query")
    if _PLACEHOLDER.search(glob):
        glob = _PLACEHOLDER.sub("*", glob)
        causes.append("the only wildcard is *")
    # Where every path is batched, the dialect cannot say that one with the prefix is wrong.
    if (
        target.prefix
        and is_under(glob.lower(), target.prefix.lower())
        and not is_under(base, target.prefix)
        and (not may_match(glob) or samples.batches_any_path(target))
    ):
        glob = base + glob[len(target.prefix) :] or "/"
        causes.append(f"the prefix {target.prefix} is taken off before rules are matched")
    if not may_match(glob):
        if not is_under(glob.lower(), base.lower()):
            causes.append("rules see the path with that of `upstream` before it")
            glob = "*" + glob
        elif may_match(below := glob.rstrip("/") + "/*"):
            causes.append("a rule must match the whole path")
            glob = below
        else:
            verdict = dialect.locate(Request(rule.method.replace("*", "GET"), glob))
            causes.append(verdict.why if isinstance(verdict, Direct) else "no such path is batched")
            glob = "*" + _LEADING_VERSION.sub("", glob[len(base) :])
    if not causes:
        return None
    mend = " ".join((*methods, glob))
    return f'The rule matches no request that is batched: {"; ".join(causes)}. Try "{mend}".'


def _on_part_headers(target: Target) -> _Findings:
    dialect = target.make_dialect()
    nobody = dialect.credential_of(Request("GET", "/"))
    for index, name in enumerate(target.part_headers):
        if dialect.credential_of(Request("GET", "/", [(name, "x")])) != nobody:
            yield (
                f"part_headers[{index}]",
                f"`{name}` is a credential. Listed here, it is left off the batch call, and "
                "callers with different keys share a batch. Take it off the list.",
            )


def _on_idle_settings(config: Config, target: Target) -> _Findings:
    """Settings that another one leaves with no effect."""
    if target.window.max_requests == 1:
        yield "window.max_requests", "A window of one request batches nothing. Make it 2 or more."
    if target.verify_reads and target.window.mode == "observe":
        yield "verify_reads", "Nothing is batched in `observe` mode, so there is nothing to verify."
    if target.verify_reads and isinstance(target.options, RpcOptions) and not target.options.reads:
        yield "reads", "It is not set, so every call counts as a write, and none is verified."
    needs_limit = "It has no effect without a limit, such as `rate_limit: 20/1s`."
    is_paced = target.rate_limit or target.pace or target.learns_pace
    if target.rate_limit_scope != "credential" and not (is_paced or target.throttle.retries):
        yield "rate_limit_scope", needs_limit
    if target.rate_limit_unit == "items" and not target.rate_limit:
        yield "rate_limit_unit", needs_limit
    if target.ca_file and target.upstream.scheme == "http":
        yield "ca_file", "It has no effect, because `upstream` does not start with https://."
    if target.public_url and not target.rewrite_links:
        yield "public_url", "It has no effect while `rewrite_links` is false."
    for name, size, outer_name, outer in (
        ("max_body", target.max_body, "max_buffered_bytes", target.max_buffered_bytes),
        ("max_reply", target.max_reply, "limits.max_reply_bytes", config.limits.max_reply_bytes),
    ):
        if size > outer and size != getattr(Target, name):
            yield name, f"It is above `{outer_name}`, which is {show_bytes(outer)}. Raise that too."
