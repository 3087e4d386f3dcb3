"""JSON pointers (RFC 6901) that work on text, so that every value keeps its bytes."""

import re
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

    def around(self, document: bytes, array: bytes) -> tuple[bytes, bytes] | None:
        """The text before and after `array`, which `find` found. None if that is hard to tell."""
        start = document.find(array)
        is_unique = document.find(array, start + 1) < 0
        for _ in range(_MOST_COPIES):
            before, after = document[:start], document[start + len(array) :]
            if is_unique or self.find(b"%b0%b" % (before, after)) == b"0":
                return before, after
            if (start := document.find(array, start + 1)) < 0:
                break
        return None

    def wrapping(self) -> tuple[bytes, bytes]:
        """The text before and after the value, in a document that holds nothing else."""
        before = b"".join(b"{%b:" % msgspec.json.encode(token) for token in self.tokens)
        return before, b"}" * len(self.tokens)
