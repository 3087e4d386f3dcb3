"""Questions about JSON text that leave its bytes, and so its numbers, untouched."""

import re
from typing import TypeVar

import msgspec

from coalescer.errors import MalformedError

T = TypeVar("T")

# .NET's JSON readers stop at 64 levels, and a batch request adds three. A deeper body could get the
# whole batch refused, or make its reply unreadable.
MAX_DEPTH = 60

_STRING = re.compile(rb'"((?:[^"\\]++|\\.)*+)"(\s*+:)?')
_RAW = msgspec.json.Decoder(msgspec.Raw)
_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_AS_SQUARE = bytes.maketrans(b"{}", b"[]")


def decode(decoder: "msgspec.json.Decoder[T]", text: bytes | msgspec.Raw) -> T:
    try:
        return decoder.decode(text)
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise MalformedError("the JSON is not of the expected form") from error


def is_embeddable(text: bytes, openers: bytes = b"{[") -> bool:
    """Whether `text` is one valid, shallow UTF-8 JSON value that starts with one of `openers`."""
    try:
        value = memoryview(decode(_RAW, text))
        if not text.isascii():
            text.decode()
    except (MalformedError, UnicodeError):
        return False
    return value[0] in openers and _is_shallow(text)


def string_values(text: bytes) -> list[bytes]:
    """The strings that are not members' names, as written and with no quotation marks."""
    return [value for value, is_name in _STRING.findall(text) if not is_name]


def outside_strings(text: bytes, in_string: bool = False) -> tuple[bytes, bool]:
    """The bytes of a JSON fragment that lie outside strings, and whether it ends inside one."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    pieces = text.split(b'"')
    return b"".join(pieces[in_string::2]), in_string == bool(len(pieces) % 2)


def _is_shallow(text: bytes) -> bool:
    if text.count(b"{") + text.count(b"[") <= MAX_DEPTH:
        return True
    brackets = outside_strings(text)[0].translate(_AS_SQUARE, _ALL_BUT_BRACKETS)
    for _ in range(MAX_DEPTH):
        brackets = brackets.replace(b"[]", b"")
    return not brackets
