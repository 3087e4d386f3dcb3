"""Learning which paths a target batches, by showing its dialect sample requests."""

import dataclasses
import itertools
import re
from collections.abc import Collection

from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.dialects.parts import Reason
from coalescer.errors import ConfigError
from coalescer.messages import Request
from coalescer.schema import sections

# Guesses at what an API's paths look like. Only a dialect's answer makes one count.
_SAMPLES = (
    "/x/x/x/1",
    "/v1.0/x",
    "/beta/x",
    "/api/data/v9.2/x",
    "/_db/x/_api/document/x",
    "/v1/embeddings",
)
_VERSION = re.compile(r"/v[0-9]+(?:\.[0-9]+)?(?:alpha|beta)?[0-9]*$")


def endpoint(dialect: Dialect, path: str) -> str | None:
    """The batch endpoint for `path`, by the first method that has one."""
    for method in sorted(dialect.methods):
        if isinstance(found := dialect.locate(Request(method, path)), str):
            return found
    return None


def batches_any_path(target: Target) -> bool:
    return endpoint(target.make_dialect(), target.upstream.path + _SAMPLES[0]) is not None


def ends_at_a_call(target: Target) -> bool:
    """Whether the upstream's own path is batched, though nothing that is added to it is."""
    path, dialect = target.upstream.path, target.make_dialect()
    below = endpoint(dialect, path + "/") or endpoint(dialect, path + "/x")
    return bool(path and endpoint(dialect, path) and not below)


def may_batch(target: Target, glob: str, methods: Collection[str]) -> bool:
    """Whether a batched request's path could match `glob`, in any case. True when in doubt."""
    start, star, _ = glob.partition("*")
    base = target.upstream.path + "/"
    if star and _starts(base, start):
        return True
    if not _starts(start + "/", base):
        return False
    dialect = target.make_dialect()
    own = [root + path for root in ("", target.upstream.path) for path in _named_paths(target)]
    known = [*own, *(target.upstream.path + sample for sample in _SAMPLES)]
    if not any(endpoint(dialect, path) for path in known):
        return True
    starts = {start, *(_in_case_of(path, start) for path in known)}
    ends = {path[n:] for path in known for n in range(len(path))} if star else {""}
    verdicts = (
        dialect.locate(Request(method, begin + end))
        for begin, end, method in itertools.product(starts, ends, methods or dialect.methods)
    )
    # A sample refused for anything but its path might have passed with another query or header.
    return any(isinstance(each, str) or each.reason is not Reason.PATH for each in verdicts)


def own_tail(target: Target) -> str:
    """The end of the upstream's path that belongs to the API, so that callers usually send it."""
    path, dialect = target.upstream.path, target.make_dialect()
    ends = {sample[m.start() :] for sample in _SAMPLES for m in re.finditer("/", sample)}
    for slash in re.finditer("/", path):
        head = path[: slash.start()]
        shorter, mounted = _based_at(target, head), _based_at(target, head + "/x")
        if shorter is None or mounted is None:
            continue
        for end in ends:
            found = endpoint(dialect, path + end)
            if found and found == endpoint(shorter, path + end):
                # The tail means something only if an arbitrary one would not have done as well.
                arbitrary = endpoint(shorter, f"{head}/x{end}")
                if arbitrary is None or arbitrary != endpoint(mounted, f"{head}/x{end}"):
                    return path[len(head) :]
    version = _VERSION.search(path)
    if version and (shorter := _based_at(target, path[: version.start()])):
        unchanged = endpoint(shorter, path + "/x") == endpoint(dialect, path + "/x")
        return version[0] if unchanged else ""
    return ""


def _based_at(target: Target, path: str) -> Dialect | None:
    try:
        moved = dataclasses.replace(target, upstream=target.upstream._replace(path=path))
        return moved.make_dialect()
    except ConfigError:
        return None


def _named_paths(target: Target) -> list[str]:
    """The paths in the dialect's own settings, and one below each."""
    text = re.sub(r"\{\w+(?::\w+)?\}", "1", str(sections.show(target.options)))
    paths = re.findall(r"/[^\s'\"]*", text)
    return [*paths, *(path.rstrip("/") + "/x" for path in paths)]


def _starts(text: str, start: str) -> bool:
    return text.lower().startswith(start.lower())


def _in_case_of(model: str, text: str) -> str:
    shared = max(n for n in range(len(model) + 1) if _starts(text, model[:n]))
    return model[:shared] + text[shared:]
