"""`coalescer explain`: what would become of a request, by the code that serves."""

import hashlib
import re
from pathlib import Path

import click

from coalescer.batching import groups
from coalescer.batching.context import policy_of
from coalescer.cli.masking import MASK, Masker
from coalescer.cli.options import Source, with_source
from coalescer.config.build import FOR_ANY_COMMAND
from coalescer.config.lint.advice import on_routes
from coalescer.config.lint.reads import possible_reads
from coalescer.config.routes import RouteTable, routed_targets
from coalescer.config.settings import Config, Target
from coalescer.dialects.bulk.dialect import Bulk
from coalescer.dialects.parts import Direct, HeaderClass, Part, Reason
from coalescer.errors import Problem
from coalescer.forward.origins import OriginTable, split_url
from coalescer.messages import TOKEN, Header, Headers, Request, find_header, to_bytes, without
from coalescer.proxy.planner import Planner
from coalescer.proxy.reporting.diagnosis import doubled_path
from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.wait_rules import rules_for
from coalescer.scheduler.window import SendMode
from coalescer.schema.values import show_bytes, show_seconds
from coalescer.wire import json_text
from coalescer.wire.uris import split_uri

_QUERY_VALUE = re.compile(r"(?<=[?&])((?!comp=|restype=|api-version=)[^=&]*)=[^&]*")
_LONGEST_BODY = 2000
_JSON = ("Content-Type", "application/json")


def _parse_method(_context: object, _option: object, method: str) -> str:
    """With a word missing or out of place, this is where a file's name or the URL lands."""
    if not re.fullmatch(r"[A-Za-z_-]+", method):
        raise click.UsageError("expected a method and then a URL, as in `FILE GET /users/7`")
    return method.upper()


def _parse_headers(_context: object, _option: object, lines: tuple[str, ...]) -> list[Header]:
    headers: list[Header] = []
    for number, line in enumerate(lines, 1):
        name, colon, value = line.partition(":")
        if not (colon and TOKEN.fullmatch(name) and value.replace("\t", " ").isprintable()):
            raise click.BadParameter(f"header {number} is not of the form 'Name: value'")
        headers.append((name, value.strip()))
    lengths = [value for name, value in headers if name.lower() == "content-length"]
    if not re.fullmatch("[0-9]{0,19}", ",".join(lengths)):
        raise click.BadParameter("Content-Length must be one number")
    return headers


@click.command()
@with_source(file_argument=True)
@click.argument("method", callback=_parse_method)
@click.argument("url")
@click.option(
    "-H", "--header", "headers", multiple=True, callback=_parse_headers, help="'Name: value'."
)
@click.option("-d", "--data", help="The request's body, or @FILE.")
def explain(source: Source, method: str, url: str, headers: list[Header], data: str | None) -> None:
    """Say which lane a request would join, or why it would go direct.

    URL is the one that the app would call, at the proxy or the service, or just its path.
    For `bulk`, it also shows the call that the request would become. Nothing is sent.
    """
    try:
        body = Path(data[1:]).read_bytes() if data and data[0] == "@" else to_bytes(data or "")
    except OSError as error:
        raise click.BadParameter(f"{error.filename}: {error.strerror}", param_hint="-d") from None
    try:
        lines = _explain(source.load(FOR_ANY_COMMAND), method, url, headers, body)
    except Problem as problem:
        refusal = f"the proxy would answer {problem.status} ({problem.name}). {problem.detail}"
        raise click.ClickException(refusal) from None
    click.echo("\n".join(lines))


def _explain(config: Config, method: str, url: str, headers: Headers, body: bytes) -> list[str]:
    """Raises `Problem` for a request that the proxy would refuse."""
    target, uri = _route(config, method, url, headers)
    if body and find_header(headers, "content-length") is None:
        headers = [*headers, ("Content-Length", str(len(body)))]
    request = Request(method, uri, headers, body)
    # A length with no data stands for a body, where that alone would send the request direct.
    request.has_body |= request.declared_length > (0 if method == "GET" else target.max_body)
    planner = Planner(target)
    group = request.controls.get("coalescer-group")
    step = None if group is None else groups.parse_step(group, target, planner.dialect)
    part = planner.plan(request, step)
    lines = [f"target    {target.name} ({target.dialect}, {target.upstream})"]
    lines += [f"warning   {text}" for _, text in on_routes(config)]
    if warning := doubled_path(target, request):
        lines.append(f"warning   {warning}")
    if isinstance(part, Part):
        mode = SendMode.GROUP if step else SendMode.BATCH
        lines += _batched(part, planner) + _wait_rules(part, planner, mode)
        return lines + (_bulk_call(part, planner) if isinstance(planner.dialect, Bulk) else [])
    if step:
        raise groups.unbatchable(part)
    if warning and not part.setting:
        part = part._replace(setting="upstream")
    lines += _wait_rules(planner.unbatched(request), planner, SendMode.DIRECT)
    part = planner.dialect.elaborate(request, part)
    return lines + _direct(part, target, _cure(request, part, planner))


def _route(config: Config, method: str, url: str, headers: Headers) -> tuple[Target, str]:
    """The target, and the URI that its upstream would get."""
    authority, uri = split_uri(url, "")
    routed, port = routed_targets(config), authority.rpartition(":")[2]
    on_port = [target for address, target in routed if str(address.port) == port]
    if authority:  # the service's own URL is what an app sends to the forward port
        origin, _ = split_url(url)
        target = OriginTable(config.targets.values()).route(origin, Request(method, uri, headers))
        if target and (
            origin.address == target.upstream.address or (config.forward and not on_port)
        ):
            return target, uri
    on_main = [target for address, target in routed if address == config.listen]
    routes = RouteTable(on_port or on_main or [target for _, target in routed])
    try:
        return routes.route(find_header(headers, "host") or authority, uri)
    except Problem:
        if config.without_routes() and not authority:
            return _by_path(config.without_routes(), Request(method, uri, headers))
        raise


def _by_path(targets: list[Target], request: Request) -> tuple[Target, str]:
    """Targets with no routes are called by their own URLs. A path may still fit only one."""
    fitting = []
    for target in targets:
        _, uri = RouteTable([target]).route("", request.uri)
        if isinstance(target.make_dialect().locate(Request(request.method, uri)), str):
            fitting.append((target, uri))
    if len(fitting) != 1:
        starts = " or ".join(dict.fromkeys(str(target.upstream) for target in targets))
        raise click.ClickException(
            f"the path does not show which target is meant; give the whole URL, from {starts}"
        )
    return fitting[0]


def _direct(direct: Direct, target: Target, cure: str) -> list[str]:
    lines = [f"verdict   direct; reason={direct.reason}", f"because   {direct.why}"]
    if cure:
        return [*lines, f"hint      {cure}"]
    setting = f"targets.{target.name}.{direct.setting}" if direct.setting else None
    return [*lines, f"setting   {setting or 'none would change this'}"]


def _cure(request: Request, direct: Direct, planner: Planner) -> str:
    """What is probably missing from the command line, and not from the config."""
    if direct.reason is not Reason.BODY or request.method in ("GET", "DELETE"):
        return ""
    option = "-H '{}: {}'".format(*_JSON)
    if not request.body:
        return f"give the request's body, as in -d '{{...}}' {option}"
    headers = [*without(request.headers, ("content-type",)), _JSON]
    as_json = planner.plan(Request(request.method, request.uri, headers, request.body))
    if as_json == direct or not json_text.is_embeddable(request.body, b"{["):
        return ""
    verb = "use" if "content-type" in request.fields else "add"
    return f"{verb} the header {option}, and see that the app sends it too"


def _bulk_call(part: Part, planner: Planner) -> list[str]:
    """The call that would be made of this request alone. Others would add their items to it."""
    call, target = planner.dialect.encode([part]).request, planner.target
    masker = Masker(target, part.request)
    # The items follow the lane's own URL, and are what the reader has come to see.
    own = part.lane.endpoint
    items = call.uri[len(own) :] if call.uri.startswith(own) else ""
    uri = masker.uri(call.uri.removesuffix(items)) + masker.text(items)
    shown = [f"{call.method} {target.upstream.origin}{uri}"]
    for name, value in call.headers:
        is_plain = name.lower() in ("accept", "content-type")
        shown.append(f"{name.lower()}: {value if is_plain else MASK}")
    body = masker.body(call.body)
    shown += re.split(r"\r?\n", body[:_LONGEST_BODY]) if body else []
    if len(body) > _LONGEST_BODY:
        shown.append(f"... and {len(body) - _LONGEST_BODY:,} more characters")
    lines = [f"{'' if n else 'bulk call':10}{_printable(line)}" for n, line in enumerate(shown)]
    hint = possible_reads(target).get(part.label)
    return [*lines, f"hint      {hint}"] if hint else lines


def _printable(line: str) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in line)


def _batched(part: Part, planner: Planner) -> list[str]:
    lane, window = part.lane, planner.target.window
    url = _QUERY_VALUE.sub(r"\1=***", Masker(planner.target, part.request).text(lane.endpoint))
    lines = ["verdict   batched", f"lane      {planner.dialect.batch_method(lane)} {url}"]
    if lane.variant:
        lines.append(f"          for {lane.variant}")
    for name, _ in lane.headers:
        note = ""
        if planner.class_of(name) is HeaderClass.UNKNOWN:
            note = "  (unknown; list it under part_headers if it varies and is no credential)"
        lines.append(f"          {name}: ***{note}")
    # Enough to tell whether two requests share a lane, and far too short to confirm a guess.
    lines.append(f"lane id   {hashlib.sha256(to_bytes(repr(lane))).hexdigest()[:4]}")
    if part.headers:
        lines.append("in part   " + ", ".join(name.lower() for name, _ in part.headers))
    if step := part.step:
        lines.append(f"group     step {step.number} of {step.of}, {step.mode}; sent when complete")
    else:
        if window.mode == "observe":
            lines[0] = "verdict   direct; reason=observe. With batching on, it would join:"
        lines.append(
            f"window    {window.mode}: up to {window.max_requests} requests, "
            f"{show_bytes(window.max_bytes)} or {show_seconds(window.max_wait)}; "
            "a request that is alone in it goes direct"
        )
        if window.mode != "fixed":
            lines.append("          if requests like this one prove slow, they get their own")
    return lines


def _wait_rules(part: Part, planner: Planner, mode: SendMode) -> list[str]:
    """The rules that serving would apply to it, each with its label in the metrics."""
    policy = policy_of(planner.target, planner.dialect)
    if mode is SendMode.DIRECT and not policy.limits_direct_calls:
        return []
    rules = [r for r in rules_for(policy, mode) if part.quota is not None or r.label != Hold.QUOTA]
    headings = [("leaves", FlushReason), ("may wait", Hold)][mode is SendMode.DIRECT :]
    return [
        f"{'' if number else heading:10}{rule.explain(policy)} [{rule.label}]"
        for heading, kind in headings
        for number, rule in enumerate(each for each in rules if isinstance(each.label, kind))
    ]
