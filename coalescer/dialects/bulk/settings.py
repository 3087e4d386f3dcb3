"""The `endpoints` setting: the rules that tie an endpoint's keys together."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Annotated

from coalescer.dialects.bulk.endpoint import (
    INTO,
    NAME,
    POSITION,
    TEMPLATE,
    Endpoint,
    Parameter,
    read_route,
)
from coalescer.dialects.bulk.templates import BODY, RESULT, Template
from coalescer.errors import ConfigError
from coalescer.schema import sections
from coalescer.schema.sections import fail
from coalescer.schema.values import ValueType
from coalescer.wire.json_pointer import Pointer

_WHOLE_RESULT = Template.read("{result}", "reply")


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
    call = read_route(keys.get("call"), f"{key}.call")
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
    for name in ("into", "item", "body", "key", "reply"):
        if getattr(endpoint, name) not in (None, POSITION):
            message = (
                "cannot be used with `join`; expected either `join: /instances`, which joins "
                'the callers\' arrays, or `item: "{id}"` and `into: /ids`, which make one item each'
            )
            raise fail(name, message)
    if endpoint.status_pointer:
        message = "with `join` a caller has several results; expected a status from 200 to 204"
        raise fail("status", message)
    if any({*endpoint.shared} & {each, *each.parents()} for each in endpoint.results):
        raise fail("shared", "expected pointers to members beside the results, such as /classes")
    for name, route in (("call", endpoint.call), ("bulk", endpoint.bulk)):
        if route.method == "GET":
            raise fail(
                name, "a GET has no body for `join`; expected a call such as 'POST /predict'"
            )


def _check_lookup(endpoint: Endpoint) -> None:
    item, into = endpoint.item, endpoint.into
    if into is None:
        raise fail("into", f"missing; expected {INTO.expected}; or `join`, such as /instances")
    if item is None:
        raise fail("item", f"missing; expected {TEMPLATE.expected}")
    if endpoint.shared:
        raise fail(
            "shared", "needs `join`; here a caller gets only its own result, so leave it out"
        )
    if endpoint.single:
        raise fail("single", "needs `join`, as in `join: /inputs`; here each request is one item")
    if len(endpoint.results) > 1:
        raise fail("results", "a list needs `join`; expected one JSON pointer, such as /users")
    _check_template(endpoint, "item", item, BODY)
    if endpoint.body:
        _check_body(endpoint, endpoint.body, into)
    if endpoint.reply:
        _check_template(endpoint, "reply", endpoint.reply, RESULT)
    if not (item.spans or endpoint.id_texts):
        if endpoint.body and {*item.variables} & {*endpoint.body.variables}:
            raise fail("body", "expected a body without the item's variable, such as {mode: full}")
        if item.variables:
            message = "expected a call without the item's variable, such as 'POST /users/batchGet'"
            raise fail("bulk", message)
        raise fail("item", f"is the same for every caller; expected {TEMPLATE.expected}")
    if any("" in text.separators for text in item.texts):
        raise fail("item", 'expected a separator between two variables, as in "{org}:{id}"')
    if isinstance(into, Parameter):
        if item.pieces != (*item.texts[:1],):
            raise fail("item", 'a query parameter takes text; expected a form such as "{id}"')
    elif endpoint.bulk.method == "GET":
        raise fail("into", 'a GET has no body; expected a parameter such as "?ids" or "?ids,"')
    _check_key(endpoint, item)


def _check_key(endpoint: Endpoint, item: Template) -> None:
    key, ids = endpoint.key_pointer, endpoint.id_texts
    if key and len(ids) > 1 and not item.spans and key.find(item.example) is None:
        message = (
            "`item` has several variables, so expected a pointer to one of them in `item` "
            f"too; or `key: {POSITION}`, if the server promises the order"
        )
        raise fail("key", message)
    if endpoint.key == NAME and len(ids or item.spans) > 1:
        raise fail("key", f'for `{NAME}`, expected an `item` with one id, such as "{{id}}"')


def _check_body(endpoint: Endpoint, body: Template, into: Pointer | Parameter) -> None:
    _check_template(endpoint, "body", body, BODY)
    if isinstance(into, Parameter) or not into.tokens:
        raise fail("body", "needs the items in one of its members, as in `into: /requests`")
    parents = (parent.find(body.example) or b"{}" for parent in into.parents())
    if into.find(body.example) not in (None, b"[]") or any(each[:1] != b"{" for each in parents):
        message = f"has a value where `into: {into}` puts the items; expected only other members"
        raise fail("body", message)


def _check_template(endpoint: Endpoint, name: str, template: Template, source: str) -> None:
    known = [*endpoint.call.variables, source]
    _check_known(name, [*template.variables, *(span.source for span in template.spans)], known)
    if source == BODY and template.spans and endpoint.call.method == "GET":
        raise fail(name, 'a GET has no {body}; expected a variable of `call`, such as "{id}"')
    if name != "body" and any(text.kind == "list" for text in template.texts):
        raise fail(name, 'only `body` can have a "{name:list}"; expected "{name}" or "{name:int}"')


def _check_known(key: str, used: list[str], known: list[str]) -> None:
    for name in used:
        if name not in known:
            forms = ", ".join(f"{{{variable}}}" for variable in known)
            expected = f"one of {forms}" if known else "none, as `call` has no variables"
            if known[-1:] in ([BODY], [RESULT]) and name not in (BODY, RESULT):
                expected += f", or a member as in {{{known[-1]}/{name}}}"
            raise fail(key, f"unknown variable {{{name}}}; expected {expected}")


def _check_variables(endpoint: Endpoint) -> None:
    declared = endpoint.call.variables
    _check_known("bulk", endpoint.bulk.variables, declared)
    passed_on = {*endpoint.shared_variables, *(endpoint.item.variables if endpoint.item else ())}
    for name in declared:
        if name in (BODY, RESULT) or declared.count(name) > 1:
            raise fail("call", f"the name {{{name}}} is taken; expected another, such as {{id}}")
        if [segment.variable for segment in endpoint.bulk.segments].count(name) > 1:
            raise fail("bulk", f"expected {{{name}}} at most once in the path")
        if name not in passed_on:
            message = (
                f"the server would never see {{{name}}}; expected it in `bulk`, `item` or `body`"
            )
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
