"""Where two answers to one request differ. Only places are named, never values."""

import json
import math
from collections.abc import Iterator

from coalescer.messages import Response, media_type

# What a caller acts on. The rest describes the call: its date, its ids, its server, its caching.
_MEANINGFUL_HEADERS = ("content-language", "etag", "last-modified", "location", "odata-entityid")
# Models give slightly different floats in a batch; vectors by up to 1e-4.
_TOLERANCE = 2e-4
_LONGEST_KEY = 64


def differences(one: Response, other: Response) -> set[str]:
    """`status`, `header NAME`, `body`, or JSON pointers into the body."""
    if one.status != other.status:
        return {"status"}
    found = {f"header {n}" for n in _MEANINGFUL_HEADERS if one.header(n) != other.header(n)}
    types = {media_type(answer.header("content-type")) for answer in (one, other)}
    if len(types) > 1 and (one.body or other.body):
        found.add("header content-type")
    if one.body != other.body:
        try:
            pointers = _walk(json.loads(one.body), json.loads(other.body), "")
            found.update(pointer or "body" for pointer in pointers)
        except (ValueError, RecursionError):
            found.add("body")
    return found


def _walk(one: object, other: object, pointer: str) -> Iterator[str]:
    if isinstance(one, dict) and isinstance(other, dict):
        for key in one.keys() | other.keys():
            inner = f"{pointer}/{key[:_LONGEST_KEY].replace('~', '~0').replace('/', '~1')}"
            yield from (
                _walk(one[key], other[key], inner) if key in one and key in other else [inner]
            )
    elif isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        for index, (left, right) in enumerate(zip(one, other, strict=True)):
            yield from _walk(left, right, f"{pointer}/{index}")
    elif isinstance(one, float) and isinstance(other, float):
        # Not relative, or timestamps and large amounts would pass for equal.
        if not (math.isclose(one, other, abs_tol=_TOLERANCE) or repr(one) == repr(other)):
            yield pointer
    elif one != other or isinstance(one, bool) != isinstance(other, bool):
        yield pointer
