"""Which configured `call` a request that matches none was probably meant for."""

import difflib
import re
from collections.abc import Sequence

from coalescer.dialects.bulk.routes import Route
from coalescer.messages import Request

_LEAST_LIKENESS = 0.6
_LONGEST_PATH = 200  # comparing takes time in the square of this


def describe(request: Request, calls: Sequence[Route], base_path: str) -> str:
    """The nearest call and how it differs, in the config's words alone. Empty if none is near."""
    path = request.path.removeprefix(base_path)[:_LONGEST_PATH]
    likeness, _, index = max(
        (_likeness(call, path), call.method == request.method, -index)
        for index, call in enumerate(calls)
    )
    if likeness < _LEAST_LIKENESS:
        return ""
    call = calls[-index]
    return f"the nearest is `{call}`{_difference(call, request, path, base_path)}"


def _likeness(call: Route, path: str) -> float:
    """From 0 to 1, by the fixed text. A variable takes any segment, so it proves nothing."""
    patterns = [each for each in call.segments if each.before or each.variable]
    segments = [each for each in path.lower().split("/") if each]
    best = 0.0
    # One of the two may have more at its start, such as a version, or at its end.
    for at in dict.fromkeys((0, len(segments) - len(patterns))):
        wanted, found, unmatched = "", "", abs(len(segments) - len(patterns))
        for pattern, segment in zip(patterns[max(-at, 0) :], segments[max(at, 0) :], strict=False):
            before, after = pattern.before.lower(), pattern.after.lower()
            if pattern.variable:
                segment = segment[: len(before)] + (segment[-len(after) :] if after else "")
            wanted, found = wanted + before + after, found + segment
        if wanted or not unmatched:
            best = max(best, difflib.SequenceMatcher(None, wanted, found).ratio() * 0.8**unmatched)
    return best


def _difference(call: Route, request: Request, path: str, base_path: str) -> str:
    """For the differences that are easy to overlook."""
    pattern = call.path_pattern("")
    if pattern.fullmatch(path):
        is_same_method = call.method == request.method
        return ", which needs other parameters" if is_same_method else ", which has another method"
    if pattern.fullmatch(path.removesuffix("/")):
        return ", which has no slash at its end"
    if pattern.fullmatch(path + "/"):
        return ", which has a slash at its end"
    if re.fullmatch(pattern.pattern, path, re.IGNORECASE):
        return ", which differs in upper and lower case"
    if base_path and pattern.fullmatch(request.path):
        return ", which must leave out the path of `upstream`"
    return ""
