"""One entry of `endpoints`: its keys, and how each is written."""

import dataclasses
import functools
import itertools
import re
from dataclasses import dataclass
from typing import Annotated, Final, Literal, NamedTuple

from coalescer.dialects.bulk.routes import METHODS, PARAMETER, Route
from coalescer.dialects.bulk.templates import RESULT, Template, Text
from coalescer.schema import sections, values
from coalescer.schema.sections import fail
from coalescer.schema.values import Count, Switch, ValueType
from coalescer.wire.json_pointer import Pointer

POSITION: Final = "position"  # as `key`: the server promises that results are in their items' order
NAME: Final = "name"  # as `key`: the results are an object's members, named by their ids

_ESCAPED_SEPARATORS = {",": ",", "|": "%7C", ";": "%3B", ":": "%3A"}

Checks = tuple[tuple[Pointer, str | None], ...]


class Parameter(NamedTuple):
    """The query parameter that takes the items."""

    name: str
    separator: str  # between the items; if there is none, the parameter is repeated

    @property
    def joiner(self) -> str:
        """What stands before each item but the first, in a URL."""
        return _ESCAPED_SEPARATORS.get(self.separator) or f"&{self.name}="

    def __str__(self) -> str:
        return f"?{self.name}{self.separator}"


def _parse_into(text: str) -> Pointer | Parameter:
    match = re.fullmatch(rf"\?({PARAMETER})([,|;:]?)", text, re.ASCII)
    return Parameter(match[1], match[2]) if match else Pointer.parse(text)


def read_route(value: object, key: str) -> Route:
    route: Route = sections.read_value(_ROUTE._replace(read=None), value, key)
    return dataclasses.replace(route, text=str(value))


def _read_body(value: object, key: str) -> Template:
    # With no space after its colon, YAML takes `validation:normal` for a name.
    if not isinstance(value, dict) or any(":" in str(n) and value[n] is None for n in value):
        message = "the members beside `into`, such as {validation: normal}"
        raise fail(
            key, f"expected {message}, with no quotes around it and a space after each colon"
        )
    return Template.read(value, key)


def _read_results(value: object, key: str) -> tuple[Pointer, ...]:
    if not (value and isinstance(value, list)):
        return (sections.read_value(_RESULTS._replace(read=None), value, key),)
    pointers: tuple[Pointer, ...] = sections.read_value(_POINTER._replace(many=True), value, key)
    if any(one in (other, *other.parents()) for one, other in itertools.permutations(pointers, 2)):
        raise fail(key, "expected pointers to separate arrays, such as [/ids, /distances]")
    return pointers


def _parse_status(text: str) -> int | Pointer:
    if match := re.fullmatch(rf"\{{{RESULT}(/[^{{}}]*)?\}}", text):
        return Pointer.parse(match[1] or "")
    if not re.fullmatch("20[0-4]", text):
        raise ValueError
    return int(text)


def _read_checks(value: object, key: str) -> Checks:
    if not isinstance(value, dict):
        raise fail(key, f"expected {_CHECKS.expected}")
    return tuple(
        (
            sections.read_value(_POINTER, pointer, key),
            None if wanted is None else sections.read_value(_WANTED, wanted, f"{key}.{pointer}"),
        )
        for pointer, wanted in value.items()
    )


_ROUTE = ValueType(
    f"METHOD /PATH, such as 'GET /users/{{id}}', with one of {', '.join(METHODS)} "
    "and at most one {variable} in each segment or parameter",
    Route.parse,
    str,
    read=read_route,
)
_POINTER = ValueType('a JSON pointer such as /users, or "" for the whole', Pointer.parse, str)
_KEY = ValueType(
    f"a JSON pointer such as /id, `{POSITION}` if the server promises the order, or `{NAME}` for "
    "results in an object whose names are the ids",
    lambda text: text.lower() if text.lower() in (POSITION, NAME) else Pointer.parse(text),
    str,
)
INTO = ValueType(
    'a JSON pointer such as /ids, "" for a bare array, "?ids" for a repeated parameter, '
    'or "?ids," for one with commas, or with any of | ; : in their place',
    _parse_into,
    str,
)
TEMPLATE = ValueType(
    'a JSON template such as "{id}", {id: "{id:int}"}, "{body}" or "{body/text}"',
    str,
    lambda template: template.written,
    read=Template.read,
)
_REPLY = TEMPLATE._replace(read=functools.partial(Template.read, names_vary=True))
_RESULTS = ValueType(
    f"{_POINTER.expected}, or a list such as [/ids, /distances]",
    Pointer.parse,
    lambda pointers: [*map(str, pointers)] if len(pointers) > 1 else str(pointers[0]),
    read=_read_results,
)
_WANTED = ValueType("a text, a number, true, false or null", str)
_CHECKS = ValueType(
    "JSON pointers and their values, such as {/found: true}",
    str,
    lambda checks: {str(pointer): wanted for pointer, wanted in checks},
    read=_read_checks,
)
_PARAMETER = values.matching(PARAMETER, "a query parameter's name")
_STATUS = ValueType(
    'a status from 200 to 204, or "{result/status}", in quotes, for the one in each result',
    _parse_status,
    lambda status: f"{{{RESULT}{status}}}" if isinstance(status, Pointer) else status,
)


@dataclass(frozen=True, kw_only=True)
class Endpoint:
    call: Annotated[Route, _ROUTE]
    bulk: Annotated[Route, _ROUTE]
    item: Annotated[Template | None, TEMPLATE] = None
    into: Annotated[Pointer | Parameter | None, INTO] = None
    body: Annotated[Template | None, TEMPLATE._replace(read=_read_body)] = None
    join: Annotated[tuple[Pointer, ...], _POINTER._replace(many=True)] = ()
    single: Annotated[str | None, values.choice("list", "bare")] = None
    results: Annotated[tuple[Pointer, ...], _RESULTS]
    shared: Annotated[tuple[Pointer, ...], _POINTER._replace(many=True)] = ()
    key: Annotated[Pointer | Literal["position", "name"] | None, _KEY] = None
    ok: Annotated[Checks | None, _CHECKS] = None
    reply: Annotated[Template | None, _REPLY] = None
    status: Annotated[int | Pointer | None, _STATUS] = None
    query: Annotated[tuple[str, ...], _PARAMETER._replace(many=True)] = ()
    max_items: Count = 100
    read: Switch
    is_read_given: bool = dataclasses.field(default=False, compare=False)
    atomic: Switch = False
    shape: Annotated[str, values.choice("exact", "any-number", "any")] = "exact"

    @property
    def key_pointer(self) -> Pointer | None:
        return self.key if isinstance(self.key, Pointer) else None

    @property
    def fixed_status(self) -> int | None:
        return self.status if isinstance(self.status, int) else None

    @functools.cached_property
    def status_pointer(self) -> Pointer | None:
        return self.status if isinstance(self.status, Pointer) else None

    @property
    def shared_variables(self) -> set[str]:
        """Those that are equal for all requests in a call."""
        return {*self.bulk.variables, *(self.body.variables if self.body else ())}

    @property
    def id_texts(self) -> list[Text]:
        """The values in `item` that tell one caller's item from another's."""
        shared = self.shared_variables
        texts = self.item.texts if self.item else []
        return [text for text in texts if not shared.issuperset(text.variables)]
