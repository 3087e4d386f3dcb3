"""The `endpoints` setting: its keys, and the rules that tie them together."""

import dataclasses
import itertools
import re
from dataclasses import dataclass
from typing import Annotated, Final, Literal, NamedTuple

from coalescer.dialects.bulk.routes import METHODS, PARAMETER, Route
from coalescer.dialects.bulk.templates import BODY, RESULT, Template, Text
from coalescer.errors import ConfigError
from coalescer.schema import sections, values
from coalescer.schema.sections import fail
from coalescer.schema.values import Count, Switch, ValueType
from coalescer.wire.json_pointer import Pointer

POSITION: Final = "position"  # as `key`: the server promises that results are in their items' order

Checks = tuple[tuple[Pointer, str | None], ...]


class Parameter(NamedTuple):
    """The query parameter that takes the items."""

    name: str
    is_list: bool  # one parameter, with commas between the items

    def __str__(self) -> str:
        return f"?{self.name}{',' * self.is_list}"


def _parse_into(text: str) -> Pointer | Parameter:
    match = re.fullmatch(rf"\?({PARAMETER})(,?)", text, re.ASCII)
    return Parameter(match[1], bool(match[2])) if match else Pointer.parse(text)


def _read_route(value: object, key: str) -> Route:
    route: Route = sections.read_value(_ROUTE._replace(read=None), value, key)
    return dataclasses.replace(route, text=str(value))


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
    read=_read_route,
)
_POINTER = ValueType('a JSON pointer such as /users, or "" for the whole', Pointer.parse, str)
_KEY = ValueType(
    f"a JSON pointer such as /id, or `{POSITION}` if the server promises the order",
    lambda text: POSITION if text.lower() == POSITION else Pointer.parse(text),
    str,
)
_INTO = ValueType(
    'a JSON pointer such as /ids, "" for a bare array, "?ids" for a repeated parameter '
    'or "?ids," for one with commas',
    _parse_into,
    str,
)
_TEMPLATE = ValueType(
    'a JSON template such as "{id}", {id: "{id:int}"} or "{body}"',
    str,
    lambda template: template.written,
    read=Template.read,
)
_WANTED = ValueType("a text, a number, true, false or null", str)
_CHECKS = ValueType(
    "JSON pointers and their values, such as {/found: true}",
    str,
    lambda checks: {str(pointer): wanted for pointer, wanted in checks},
    read=_read_checks,
)
_NAME = values.matching(PARAMETER, "a query parameter's name")
_STATUS = values.matching("20[0-4]", "a status from 200 to 204")
_WHOLE_RESULT = Template.read("{result}", "reply")


@dataclass(frozen=True, kw_only=True)
class Endpoint:
    call: Annotated[Route, _ROUTE]
    bulk: Annotated[Route, _ROUTE]
    item: Annotated[Template | None, _TEMPLATE] = None
    into: Annotated[Pointer | Parameter | None, _INTO] = None
    join: Annotated[tuple[Pointer, ...], _POINTER._replace(many=True)] = ()
    results: Annotated[Pointer, _POINTER]
    shared: Annotated[tuple[Pointer, ...], _POINTER._replace(many=True)] = ()
    key: Annotated[Pointer | Literal["position"] | None, _KEY] = None
    ok: Annotated[Checks | None, _CHECKS] = None
    reply: Annotated[Template | None, _TEMPLATE] = None
    status: Annotated[int | None, _STATUS._replace(parse=lambda t: int(_STATUS.parse(t)))] = None
    query: Annotated[tuple[str, ...], _NAME._replace(many=True)] = ()
    max_items: Count = 100
    read: Switch
    is_read_given: bool = dataclasses.field(default=False, compare=False)
    atomic: Switch = False
    shape: Annotated[str, values.choice("exact", "any-number", "any")] = "exact"

    @property
    def key_pointer(self) -> Pointer | None:
        return self.key if isinstance(self.key, Pointer) else None

    @property
    def id_texts(self) -> list[Text]:
        """The values in `item` that tell one caller's item from another's."""
        shared = {*self.bulk.variables}
        texts = self.item.texts if self.item else []
        return [text for text in texts if not shared.issuperset(text.variables)]


def _read_endpoints(value: object, key: str) -> tuple[Endpoint, ...]:
    if not (value and isinstance(value, list)):
        raise fail(key, f"expected {_ENDPOINTS.expected}")
    endpoints = [_read_endpoint(entry, f"{key}[{n}]") for n, entry in enumerate(value)]
    for (first, one), (second, other) in itertools.combinations(enumerate(endpoints), 2):
        if _overlap(one, other):
            message = (
                f"a request can match both this and endpoints[{first}], '{one.call}'; "
                "expected calls that differ in their method or in a fixed piece of their path"
            )
            raise fail(f"{key}[{second}].call", message)
    return tuple(endpoints)


_ENDPOINTS = ValueType(
    "a list of endpoints, each with `call`, `results`, and either `join` or `item` and `into`",
    str,
    lambda endpoints: [*map(sections.show, endpoints)],
    read=_read_endpoints,
)


@dataclass(frozen=True)
class Options:
    endpoints: Annotated[tuple[Endpoint, ...], _ENDPOINTS]


def _read_endpoint(value: object, key: str) -> Endpoint:
    keys = sections.mapping(value, key)
    sections.reject_unknown(keys, sections.names(Endpoint), key)
    call = _read_route(keys.get("call"), f"{key}.call")
    endpoint = sections.read(Endpoint, keys, key, bulk=call, read=call.method == "GET")
    endpoint = dataclasses.replace(endpoint, is_read_given=keys.get("read") is not None)
    try:
        (_check_join if endpoint.join else _check_lookup)(endpoint)
        _check_variables(endpoint)
        _check_parameters(endpoint)
    except ConfigError as error:
        raise ConfigError(f"{key}.{error}") from None
    if endpoint.join or endpoint.reply:
        return endpoint
    return dataclasses.replace(endpoint, reply=_WHOLE_RESULT)


def _check_join(endpoint: Endpoint) -> None:
    for name in ("into", "item", "key", "reply"):
        if getattr(endpoint, name) not in (None, POSITION):
            message = (
                "cannot be used with `join`; expected either `join: /instances`, which joins "
                'the callers\' arrays, or `item: "{id}"` and `into: /ids`, which make one item each'
            )
            raise fail(name, message)
    if {*endpoint.shared} & {endpoint.results, *endpoint.results.parents()}:
        raise fail("shared", "expected pointers to members beside the results, such as /classes")
    for name, route in (("call", endpoint.call), ("bulk", endpoint.bulk)):
        if route.method == "GET":
            raise fail(
                name, "a GET has no body for `join`; expected a call such as 'POST /predict'"
            )


def _check_lookup(endpoint: Endpoint) -> None:
    item, into = endpoint.item, endpoint.into
    if into is None:
        raise fail("into", f"missing; expected {_INTO.expected}; or `join`, such as /instances")
    if item is None:
        raise fail("item", f"missing; expected {_TEMPLATE.expected}")
    if endpoint.shared:
        raise fail(
            "shared", "needs `join`; here a caller gets only its own result, so leave it out"
        )
    _check_template(endpoint, "item", item, BODY)
    if endpoint.reply:
        _check_template(endpoint, "reply", endpoint.reply, RESULT)
    if not (item.spans or endpoint.id_texts):
        if item.variables:
            message = "expected a call without the item's variable, such as 'POST /users/batchGet'"
            raise fail("bulk", message)
        raise fail("item", f"is the same for every caller; expected {_TEMPLATE.expected}")
    if any("" in text.separators for text in item.texts):
        raise fail("item", 'expected a separator between two variables, as in "{org}:{id}"')
    if item.spans and endpoint.call.method == "GET":
        raise fail("item", 'a GET has no {body}; expected a variable of `call`, such as "{id}"')
    if isinstance(into, Parameter):
        if item.pieces != (*item.texts[:1],):
            raise fail("item", 'a query parameter takes text; expected a form such as "{id}"')
    elif endpoint.bulk.method == "GET":
        raise fail("into", 'a GET has no body; expected a parameter such as "?ids" or "?ids,"')
    if endpoint.key_pointer and len(endpoint.id_texts) > 1 and not item.spans:
        example = item.fill(dict.fromkeys(item.variables, "1"), [])
        if endpoint.key_pointer.find(example) is None:
            message = (
                "`item` has several variables, so expected a pointer to one of them in `item` "
                f"too; or `key: {POSITION}`, if the server promises the order"
            )
            raise fail("key", message)


def _check_template(endpoint: Endpoint, name: str, template: Template, source: str) -> None:
    known = [*endpoint.call.variables, source]
    _check_known(name, [*template.variables, *(span.source for span in template.spans)], known)


def _check_known(key: str, used: list[str], known: list[str]) -> None:
    for name in used:
        if name not in known:
            forms = ", ".join(f"{{{variable}}}" for variable in known)
            expected = f"one of {forms}" if known else "none, as `call` has no variables"
            raise fail(key, f"unknown variable {{{name}}}; expected {expected}")


def _check_variables(endpoint: Endpoint) -> None:
    declared = endpoint.call.variables
    _check_known("bulk", endpoint.bulk.variables, declared)
    passed_on = {*endpoint.bulk.variables, *(endpoint.item.variables if endpoint.item else ())}
    for name in declared:
        if name in (BODY, RESULT) or declared.count(name) > 1:
            raise fail("call", f"the name {{{name}}} is taken; expected another, such as {{id}}")
        if [segment.variable for segment in endpoint.bulk.segments].count(name) > 1:
            raise fail("bulk", f"expected {{{name}}} at most once in the path")
        if name not in passed_on:
            message = f"the server would never see {{{name}}}; expected it in `bulk` or `item`"
            raise fail("call", message)


def _check_parameters(endpoint: Endpoint) -> None:
    taken = {*endpoint.bulk.parameters}
    if isinstance(endpoint.into, Parameter):
        if endpoint.into.name in taken:
            raise fail("into", "expected a parameter that `bulk` does not have already")
        taken.add(endpoint.into.name)
    for name in endpoint.query:
        if name in taken or name in endpoint.call.parameters:
            message = f"expected parameters that `call`, `bulk` and `into` do not set, not {name!r}"
            raise fail("query", message)


def _overlap(one: Endpoint, other: Endpoint) -> bool:
    return (
        one.call.shares_a_path_with(other.call)
        and one.call.allows_parameters_of(other.call, one.query)
        and other.call.allows_parameters_of(one.call, other.query)
    )
