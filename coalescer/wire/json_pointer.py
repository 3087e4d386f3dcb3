"""JSON pointers (RFC 6901) that work on text, so that every value keeps its bytes."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import msgspec

from coalescer.errors import MalformedError
from coalescer.wire import json_text

_POINTER = re.compile(r"(?:/(?:[^/~]|~[01])*)*")
_INDEX = re.compile(r"0|[1-9][0-9]{0,8}")
_OBJECT = msgspec.json.Decoder(dict[str, msgspec.Raw])
_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])
_STRING = msgspec.json.Decoder(str)
# Telling a value from a copy of its text takes one pass over the document.
_MOST_COPIES = 8


def members(value: bytes) -> dict[str, msgspec.Raw]:
    """The members of an object. Anything else has none."""
    try:
        return json_text.decode(_OBJECT, value)
    except MalformedError:
        return {}


def elements(value: bytes | None) -> list[bytes] | None:
    """The elements of an array, or None if `value` is not one."""
    try:
        return None if value is None else [*map(bytes, json_text.decode(_ARRAY, value))]
    except MalformedError:
        return None


def children(value: bytes) -> dict[str, bytes] | None:
    """An object's members or an array's elements, by the step that leads to each.

    None for any other value, and for an object that has a name twice.
    """
    if value[:1] == b"[":
        return {str(index): each for index, each in enumerate(elements(value) or ())}
    found = {name: bytes(member) for name, member in members(value).items()}
    all_colons, inner_colons = (
        json_text.outside_strings(text)[0].count(b":")
        for text in (value, b",".join(found.values()))
    )
    return found if value[:1] == b"{" and all_colons == len(found) + inner_colons else None


def holds_only(value: bytes, paths: Collection[tuple[str, ...]]) -> bool:
    """Whether the values at the ends of these paths are all that a JSON value holds."""
    if () in paths:
        return True
    found = children(value) if paths else None
    return found is not None and all(
        holds_only(child, [path[1:] for path in paths if path[0] == step])
        for step, child in found.items()
    )


def text_of(value: bytes | None) -> str | None:
    """A string, number or boolean as text, so that 7 matches "7"."""
    if value is None or value[:1] in b"{[n":
        return None
    try:
        return json_text.decode(_STRING, value) if value[:1] == b'"' else value.decode()
    except MalformedError:
        return None


@dataclass(frozen=True)
class Pointer:
    text: str
    tokens: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Pointer":
        if not (_POINTER.fullmatch(text) and text.isprintable()):
            raise ValueError
        tokens = text.split("/")[1:]
        return cls(text, tuple(token.replace("~1", "/").replace("~0", "~") for token in tokens))

    def __str__(self) -> str:
        return self.text

    def parents(self) -> list["Pointer"]:
        """The pointers to the values that hold this one."""
        steps = self.text.split("/")
        return [Pointer("/".join(steps[: n + 1]), self.tokens[:n]) for n in range(len(self.tokens))]

    def find(self, document: bytes) -> bytes | None:
        """The text of the value that this points to, if there is one."""
        value = document.strip()
        for token in self.tokens:
            if value[:1] == b"[" and _INDEX.fullmatch(token):
                array, index = elements(value) or [], int(token)
                if index >= len(array):
                    return None
                value = array[index]
            elif (member := members(value).get(token)) is not None:
                value = bytes(member)
            else:
                return None
        return value

    def around(self, document: bytes, value: bytes) -> tuple[bytes, bytes] | None:
        """The text before and after `value`, which `find` found. None if that is hard to tell."""
        start, mark = document.find(value), b"1" if value == b"0" else b"0"
        is_unique = document.find(value, start + 1) < 0
        for _ in range(_MOST_COPIES):
            before, after = document[:start], document[start + len(value) :]
            if is_unique or self.find(before + mark + after) == mark:
                return before, after
            if (start := document.find(value, start + 1)) < 0:
                break
        return None

    def wrapping(self, document: bytes = b"{}") -> tuple[bytes, bytes]:
        """The text before and after the value, once it is added to the object `document`."""
        before = b""
        for token in self.tokens:
            others = members(document)
            document = bytes(others.pop(token, b"{}"))
            before += msgspec.json.encode({**others, token: 0}).removesuffix(b"0}")
        return before, b"}" * len(self.tokens)
