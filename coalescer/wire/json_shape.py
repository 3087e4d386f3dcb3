"""What JSON values have in common, in forms that can be compared and hashed."""

import json
import re
from collections.abc import Hashable, Iterator

from coalescer.errors import MalformedError

_SPACE = b" \t\r\n"
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"000000000")
_EXPONENT_AS_POINT = bytes.maketrans(b"eE", b"..")
# An integer of this length may not fit 64 bits, and then its whole column gets another type.
_LONG_DIGITS = b"0" * 19
_LONG_FRACTION = b"." + _LONG_DIGITS
_LONG_INTEGER = re.compile(rb"(?<![0.])0{19,}+(?![.eE])")


def shape_of(value: bytes, *, numbers_alike: bool = False) -> Hashable:
    """The keys in their order, the lengths of the arrays and the types in a valid JSON value.

    It works on the text as a whole, because a row may be an image of a million numbers.
    """
    keys: tuple[bytes, ...] = ()
    if b'"' in value:
        if b"\\" in value:
            value = value.replace(b"\\\\", b"\\u005c").replace(b'\\"', b"\\u0022")
        pieces = value.split(b'"')
        strings = zip(pieces[1::2], pieces[2::2], strict=True)
        keys = tuple(text for text, after in strings if after.lstrip()[:1] == b":")
        value = b"s".join(pieces[::2])
    value = value.translate(_DIGITS_AS_ZERO, _SPACE)
    if not numbers_alike and value.count(_LONG_DIGITS) > value.count(_LONG_FRACTION):
        value = _LONG_INTEGER.sub(b"w", value)
    value = value.replace(b"[]", b"a").replace(b"true", b"b").replace(b"false", b"b")
    # An integer leaves nothing behind, and any other number one point.
    value = value.translate(_EXPONENT_AS_POINT, b"0+-")
    return value.replace(b".", b"") if numbers_alike else value.replace(b"..", b"."), keys


def content_of(value: bytes) -> Hashable:
    """Equal for JSON values that differ only in their spacing, escapes and order of members.

    Raises MalformedError if an object has a name twice, since servers differ in which one they
    take. Go's also take `Name` for `name`.
    """
    try:
        parsed = json.loads(
            value, object_pairs_hook=_sorted_members, parse_int=str.encode, parse_float=str.encode
        )
    except (ValueError, RecursionError) as error:
        raise MalformedError("the JSON is not valid") from error
    return repr(parsed)


def with_digits_as_zero(text: bytes) -> bytes:
    return text.translate(_DIGITS_AS_ZERO)


def walk(value: bytes) -> Iterator[tuple[str, object]]:
    """Every value in a JSON text, with the name of the nearest member that holds it.

    All numbers are floats. Raises MalformedError if the text cannot be read.
    """
    try:
        pending = [("", json.loads(value.decode(errors="replace"), parse_int=float))]
    except (ValueError, RecursionError) as error:
        raise MalformedError("the JSON is not valid") from error
    while pending:
        name, found = pending.pop()
        yield name, found
        if isinstance(found, list):
            pending += [(name, element) for element in found]
        elif isinstance(found, dict):
            pending += found.items()


def _sorted_members(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len({name.casefold() for name, _ in pairs}) < len(pairs):
        raise MalformedError("an object has a name twice")
    return dict(sorted(pairs))
