"""What `coalescer run` says when its command has ended."""

from collections.abc import Iterator
from typing import Any

from coalescer.app.run.wrapper import Report
from coalescer.config.settings import Config, Target
from coalescer.dialects.parts import Reason

_MOST_CAUSES = 3
_MOST_HOSTS = 3
_IGNORES_THE_PROXY = (
    "ignores HTTPS_PROXY. Node's fetch does so before Node 24, Go and Ruby do for localhost, "
    "Java does if it has a proxy or a trust store on its command line, and aiohttp does without "
    "the Python hook."
)
_UPSTREAM_TLS = (
    " If only the app trusts the service's certificate, name its authority's file as the "
    "target's `ca_file`."
)


def summarize(config: Config, report: Report) -> Iterator[str]:
    targets = report.status["targets"]
    was_used = any(_requests(numbers) for numbers in targets)
    if not was_used:
        yield f"coalescer: no request arrived for {_urls(config)}."
        if not any(_was_distrusted(numbers) for numbers in targets):
            yield from (f"  {cause}" for cause in _likely_causes(report))
    for numbers in targets:
        target = config.targets[numbers["name"]]
        if _requests(numbers):
            yield f"coalescer: {target.name}: {_gain(target, numbers)}"
            yield from (f"  {line}" for line in _endpoints(target, numbers["endpoints"]))
            yield from (f"  {line}" for line in _details(target, numbers))
        elif was_used:
            yield f"coalescer: {target.name}: no request arrived for {target.upstream.origin}."
        told = [f"because {cause['why']}." for cause in _main_causes(numbers)]
        notices = [text for text in numbers["notices"] if not any(why in text for why in told)]
        yield from (f"  Note: {notice}" for notice in notices)
    yield from (f"  Note: {notice}" for notice in report.status["notices"])


def _requests(numbers: dict[str, Any]) -> int:
    return int(sum(numbers["requests"].values()))


def _was_distrusted(numbers: dict[str, Any]) -> bool:
    return any("SSL_CERT_FILE" in notice for notice in numbers["notices"])


def _urls(config: Config) -> str:
    return " or ".join(dict.fromkeys(each.upstream.origin for each in config.targets.values()))


def _likely_causes(report: Report) -> Iterator[str]:
    """A call to another host does not show that every client of the command uses the proxy."""
    if report.other_hosts:
        hosts = ", ".join(report.other_hosts[:_MOST_HOSTS])
        yield (
            f"The command called other hosts, such as {hosts}. If one of them is the service, "
            "give its scheme, host and port as the upstream."
        )
        yield f"Or the client that calls the service {_IGNORES_THE_PROXY}"
    else:
        yield f"Either the command made no call, or its HTTP client {_IGNORES_THE_PROXY}"


def _gain(target: Target, numbers: dict[str, Any]) -> str:
    requests = _requests(numbers)
    served = requests - numbers["requests"]["rejected"]
    observes = target.window.mode == "observe"
    calls = numbers["observed_calls" if observes else "upstream_calls"]
    saved = served - calls
    if saved > 0:
        gain = f"{saved:,} saved ({saved / served:.0%})"
    else:
        gain = f"{-saved:,} more than without batching" if saved else "none saved"
    verb = "went direct; batching would have made" if observes else "made"
    return f"{_some(requests, 'request')} {verb} {_some(calls, 'upstream call')}, {gain}."


def _endpoints(target: Target, endpoints: list[dict[str, Any]]) -> Iterator[str]:
    for each in filter(_requests, endpoints):
        batches = each["batches"]
        size = f" The mean batch size was {each['parts'] / batches:.1f}." if batches else ""
        yield f"`{each['name']}`: {_gain(target, each)}{size}"
    if unused := [f"`{each['name']}`" for each in endpoints if not _requests(each)]:
        yield f"No request arrived for {', '.join(unused)}."


def _main_causes(numbers: dict[str, Any]) -> list[dict[str, Any]]:
    causes = [cause for cause in numbers["direct_causes"] if cause["reason"] != Reason.OBSERVE]
    return causes[:_MOST_CAUSES]


def _details(target: Target, numbers: dict[str, Any]) -> Iterator[str]:
    is_split = any("`part_headers`" in notice for notice in numbers["notices"])
    for cause in _main_causes(numbers):
        name = "part_headers" if is_split and cause["reason"] == Reason.ALONE else cause["setting"]
        setting = f" The setting is `{name}`." if name else ""
        yield f"{cause['count']:,} went direct ({cause['reason']}) because {cause['why']}.{setting}"
    for name, count in numbers["errors"].items():
        yield f"{count:,} failed ({name}).{_UPSTREAM_TLS if name == 'upstream_tls' else ''}"
    if target.verify_reads and target.window.mode != "observe":
        verified = numbers["verified"]
        yield (
            f"{_some(sum(verified.values()), 'batched read')} asked again directly: "
            f"{verified['same']:,} the same, {verified['differs']:,} different, "
            f"{verified['failed']:,} not comparable."
        )
        if numbers["requests"]["batched"] and not any(verified.values()):
            yield "So nothing was verified. A request that counts as a write is never sent again."


def _some(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
