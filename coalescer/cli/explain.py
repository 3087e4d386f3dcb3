"""`coalescer explain`: what would become of a request, by the code that serves."""

import hashlib
import re
from pathlib import Path

import click

from coalescer.batching import groups
from coalescer.cli.options import Source, with_source
from coalescer.config.routes import RouteTable, routed_targets
from coalescer.config.settings import Config, Target
from coalescer.dialects.parts import Direct, HeaderClass, Part
from coalescer.errors import Problem
from coalescer.forward.origins import OriginTable, split_url
from coalescer.messages import TOKEN, Header, Headers, Request, find_header, to_bytes
from coalescer.proxy.diagnosis import doubled_path
from coalescer.proxy.planner import Planner
from coalescer.schema.values import show_bytes, show_seconds
from coalescer.wire.uris import split_uri

_QUERY_VALUE = re.compile(r"(?<=[?&])((?!comp=|restype=|api-version=)[^=&]*)=[^&]*")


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
@with_source()
@click.argument("method")
@click.argument("url")
@click.option(
    "-H", "--header", "headers", multiple=True, callback=_parse_headers, help="'Name: value'."
)
@click.option("-d", "--data", help="The request's body, or @FILE.")
def explain(source: Source, method: str, url: str, headers: list[Header], data: str | None) -> None:
    """Say which lane a request would join, or why it would go direct.

    URL is the one that the app would call, at the proxy or the service, or just its path.
    Nothing is sent.
    """
    try:
        body = Path(data[1:]).read_bytes() if data and data[0] == "@" else to_bytes(data or "")
    except OSError as error:
        raise click.BadParameter(f"{error.filename}: {error.strerror}", param_hint="-d") from None
    try:
        lines = _explain(source.load(), method.upper(), url, headers, body)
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
    request.has_body |= request.declared_length > 0
    planner = Planner(target)
    group = request.controls.get("coalescer-group")
    step = None if group is None else groups.parse_step(group, target, planner.dialect)
    part = planner.plan(request, step)
    lines = [f"target    {target.name} ({target.dialect}, {target.upstream})"]
    if warning := doubled_path(target, request):
        lines.append(f"warning   {warning}")
    if isinstance(part, Part):
        return lines + _batched(part, planner) + _holds(part, planner)
    if step:
        raise groups.unbatchable(part)
    if warning and not part.setting:
        part = part._replace(setting="upstream")
    return lines + _holds(None, planner) + _direct(part, target)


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
    return routes.route(find_header(headers, "host") or authority, uri)


def _direct(direct: Direct, target: Target) -> list[str]:
    setting = f"targets.{target.name}.{direct.setting}" if direct.setting else None
    return [
        f"verdict   direct; reason={direct.reason}",
        f"because   {direct.why}",
        f"setting   {setting or 'none would change this'}",
    ]


def _batched(part: Part, planner: Planner) -> list[str]:
    lane, window = part.lane, planner.target.window
    url = _QUERY_VALUE.sub(r"\1=***", lane.endpoint)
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


def _holds(part: Part | None, planner: Planner) -> list[str]:
    """What could keep the request waiting, besides its window."""
    target, dialect, holds = planner.target, planner.dialect, []
    if target.rate_limit:
        holds.append(f"for `rate_limit`, {target.rate_limit} per {target.rate_limit_scope}")
    if part is not None:
        if part.quota is not None:
            holds.append(f"while {dialect.parts_per_quota} requests work on the same resource")
        holds.append(f"while {target.max_in_flight} calls are in flight (`max_in_flight`)")
        if target.pace:
            holds.append(
                f"to fill, when calls outrun {target.pace} (`rate_limit: none` stops this)"
            )
        if latency := target.window.target_latency:
            holds.append(f"to fill, within `window.target_latency`, {show_seconds(latency)}")
        if dialect.works_on_one_batch and target.window.mode != "fixed":
            holds.append("to fill, while the server works on its lane's last batch")
        if target.throttle.retries:
            holds.append("while its lane is throttled (`throttle.retries`)")
    return [f"{'' if n else 'may wait':10}{hold}" for n, hold in enumerate(holds)]
