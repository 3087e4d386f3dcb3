"""JSON templates, such as `{id: "{id}"}`: reading them from the config and filling them in."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from coalescer.schema import sections
from coalescer.schema.sections import fail
from coalescer.schema.values import Unquoted, ValueType
from coalescer.wire.json_pointer import Pointer

BODY, RESULT = "body", "result"
# Only as JSON writes it: a server might read `007` or `+7` as 7, or as no number at all.
INTEGER = re.compile(r"0|-?[1-9][0-9]*")

_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
_VARIABLE = re.compile(rf"\{{({_NAME})\}}")
_INTEGER_VARIABLE = re.compile(rf"\{{({_NAME}):int\}}")
_DOCUMENT = re.compile(rf"\{{(?:{BODY}|{RESULT}(/[^{{}}]*)?)\}}")
_LITERAL = re.compile(r"true|false|-?(?:0|[1-9][0-9]{0,99})(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_FORMS = '"{name}", "{name:int}", "users/{name}", "{body}", "{result}" or "{result/member}"'
_TEXT = ValueType("text", str)


class Text(NamedTuple):
    """A string or an integer that is made of the call's variables."""

    pieces: tuple[str, ...]  # fixed text and names, in turn
    is_integer: bool = False

    @property
    def variables(self) -> tuple[str, ...]:
        return self.pieces[1::2]

    @property
    def separators(self) -> tuple[str, ...]:
        return self.pieces[2:-1:2]

    def is_ambiguous(self, values: Mapping[str, str]) -> bool:
        """Whether other values could give the same text, as `a-b`, `c` and `a`, `b-c` do."""
        return any(
            separator in separator[1:] + values[name] + separator[:-1]
            for separator in self.separators
            for name in self.variables
        )

    def fill(self, values: Mapping[str, str]) -> str:
        return "".join([values[piece] if n % 2 else piece for n, piece in enumerate(self.pieces)])


class Span(NamedTuple):
    """JSON that is copied from the caller's body or from its result."""

    source: str
    pointer: Pointer


Piece = bytes | Text | Span


@dataclass(frozen=True)
class Template:
    written: object
    pieces: tuple[Piece, ...]

    @classmethod
    def read(cls, value: object, key: str) -> "Template":
        pieces: list[Piece] = []
        try:
            for piece in _pieces(value, key):
                if pieces and isinstance(piece, bytes) and isinstance(pieces[-1], bytes):
                    pieces[-1] += piece
                else:
                    pieces.append(piece)
        except RecursionError:
            raise fail(key, "the template holds itself") from None
        except UnicodeError:
            raise fail(key, "the template holds an escape that is no character") from None
        return cls(_shown(value), tuple(pieces))

    @property
    def texts(self) -> list[Text]:
        return [piece for piece in self.pieces if isinstance(piece, Text)]

    @property
    def spans(self) -> list[Span]:
        return [piece for piece in self.pieces if isinstance(piece, Span)]

    @property
    def variables(self) -> list[str]:
        return [name for text in self.texts for name in text.variables]

    def fill(self, values: Mapping[str, str], spans: list[bytes]) -> bytes:
        """`spans` is valid JSON for each span. Each integer variable must match `INTEGER`."""
        filled, remaining = [], iter(spans)
        for piece in self.pieces:
            if isinstance(piece, bytes):
                filled.append(piece)
            elif isinstance(piece, Span):
                filled.append(next(remaining))
            else:
                text = piece.fill(values)
                filled.append(text.encode() if piece.is_integer else msgspec.json.encode(text))
        return b"".join(filled)


def _pieces(value: object, key: str) -> Iterator[Piece]:
    if isinstance(value, dict):
        yield from _object_pieces(sections.mapping(value, key), key)
    elif isinstance(value, list):
        yield b"["
        for index, element in enumerate(value):
            yield b"," if index else b""
            yield from _pieces(element, f"{key}[{index}]")
        yield b"]"
    else:
        yield b"null" if value is None else _scalar(value, key)


def _object_pieces(members: dict[str, object], key: str) -> Iterator[Piece]:
    if list(members.values()) == [None]:
        (name,) = members
        raise fail(key, f'YAML reads {{{name}}} as keys and values; write "{{{name}}}", in quotes')
    yield b"{"
    for index, (name, member) in enumerate(members.items()):
        if _VARIABLE.search(name):
            raise fail(key, f"a variable can be a member's value, but not its name {name!r}")
        yield (b",%b:" if index else b"%b:") % msgspec.json.encode(name)
        yield from _pieces(member, sections.join(key, name))
    yield b"}"


def _scalar(value: object, key: str) -> Piece:
    text: str = sections.read_value(_TEXT, value, key)
    if match := _DOCUMENT.fullmatch(text):
        try:
            return Span(BODY if text == "{body}" else RESULT, Pointer.parse(match[1] or ""))
        except ValueError:
            raise fail(key, f'expected a JSON pointer as in "{{result/doc}}": {value!r}') from None
    if match := _INTEGER_VARIABLE.fullmatch(text):
        return Text(("", match[1], ""), is_integer=True)
    pieces = tuple(_VARIABLE.split(text))
    if re.search("[{}]", "".join(pieces)) or {BODY, RESULT} & {*pieces[1::2]}:
        raise fail(key, f"expected a constant, {_FORMS}, but found {value!r}")
    if len(pieces) > 1:
        return Text(pieces)
    return text.encode() if _is_literal(value) else msgspec.json.encode(text)


def _is_literal(value: object) -> bool:
    return isinstance(value, Unquoted) and _LITERAL.fullmatch(value) is not None


def _shown(value: object) -> object:
    if isinstance(value, dict):
        return {str(name): _shown(member) for name, member in value.items()}
    if isinstance(value, list):
        return [*map(_shown, value)]
    if isinstance(value, str):
        return json.loads(value) if _is_literal(value) else str(value)
    return value
