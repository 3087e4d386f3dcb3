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
_TYPED_VARIABLE = re.compile(rf"\{{({_NAME}):(int|list)\}}")
_DOCUMENT = re.compile(rf"\{{({BODY}|{RESULT})(/[^{{}}]*)?\}}")
_LITERAL = re.compile(r"true|false|-?(?:0|[1-9][0-9]{0,99})(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_FORMS = (
    '"{name}", "{name:int}", "{name:list}", "users/{name}", "{body}", "{body/member}", "{result}" '
    'or "{result/member}"'
)
_TEXT = ValueType("text", str)


class Text(NamedTuple):
    """A string, an integer or a list of strings that is made of the call's variables."""

    pieces: tuple[str, ...]  # fixed text and names, in turn
    kind: str = "string"  # or "int" or "list"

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

    def as_json(self, values: Mapping[str, str]) -> bytes:
        text = self.fill(values)
        if self.kind == "int":
            return text.encode()
        return msgspec.json.encode(text.split(",") if self.kind == "list" else text)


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
    def read(cls, value: object, key: str, *, names_vary: bool = False) -> "Template":
        pieces: list[Piece] = []
        try:
            for piece in _pieces(value, key, names_vary):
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

    @property
    def example(self) -> bytes:
        return self.fill(dict.fromkeys(self.variables, "1"), [b"1"] * len(self.spans))

    def fill(self, values: Mapping[str, str], spans: list[bytes]) -> bytes:
        """`spans` is valid JSON for each span. Each integer variable must match `INTEGER`."""
        filled, remaining = [], iter(spans)
        for piece in self.pieces:
            if isinstance(piece, bytes):
                filled.append(piece)
            elif isinstance(piece, Span):
                filled.append(next(remaining))
            else:
                filled.append(piece.as_json(values))
        return b"".join(filled)


def _pieces(value: object, key: str, names_vary: bool) -> Iterator[Piece]:
    if isinstance(value, dict):
        yield from _object_pieces(sections.mapping(value, key), key, names_vary)
    elif isinstance(value, list):
        yield b"["
        for index, element in enumerate(value):
            yield b"," if index else b""
            yield from _pieces(element, f"{key}[{index}]", names_vary)
        yield b"]"
    else:
        yield b"null" if value is None else _scalar(value, key)


def _object_pieces(members: dict[str, object], key: str, names_vary: bool) -> Iterator[Piece]:
    if list(members.values()) == [None]:
        (name,) = members
        raise fail(key, f'YAML reads {{{name}}} as keys and values; write "{{{name}}}", in quotes')
    yield b"{"
    for index, (name, member) in enumerate(members.items()):
        text = Text(tuple(_VARIABLE.split(name)))
        if text.variables and not names_vary:
            raise fail(key, f"a variable can be a member's value, but not its name {name!r}")
        yield b"," if index else b""
        yield text if text.variables else msgspec.json.encode(name)
        yield b":"
        yield from _pieces(member, sections.join(key, name), names_vary)
    yield b"}"


def _scalar(value: object, key: str) -> Piece:
    text: str = sections.read_value(_TEXT, value, key)
    if match := _DOCUMENT.fullmatch(text):
        try:
            return Span(match[1], Pointer.parse(match[2] or ""))
        except ValueError:
            message = f'expected a JSON pointer as in "{{{match[1]}/doc}}": {value!r}'
            raise fail(key, message) from None
    if match := _TYPED_VARIABLE.fullmatch(text):
        return Text(("", match[1], ""), match[2])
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
