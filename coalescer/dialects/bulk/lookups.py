"""Endpoints with `item` and `into`: each request is one item of the bulk call."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from coalescer.dialects.bulk import ordering, packing, routes
from coalescer.dialects.bulk.endpoint import NAME, POSITION, Endpoint, Parameter
from coalescer.dialects.bulk.templates import INTEGER, Template
from coalescer.dialects.common import arrays, known_errors, rules
from coalescer.dialects.common.joiner import PARTLY_FAILED, WrongReply
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Direct, Part, Reason
from coalescer.errors import MalformedError
from coalescer.messages import Request, Response, without
from coalescer.wire import json_pointer, json_shape
from coalescer.wire.json_pointer import Pointer, text_of

# IIS refuses a query of more than 2,048 bytes. Other servers take 4 to 8 KB.
MOST_URL_BYTES = 2000
_STATUS = re.compile(r"[2-5][0-9][0-9](?= |\Z)")  # FHIR writes "201 Created"
_FAILED_DEPENDENCY = 424  # another caller's item failed
_OWN_STATUS, _OWN_CODE = Pointer.parse("/status"), Pointer.parse("/body/code")
_NO_FRAME = Template.read({}, "body")
_MOST_EXACT_DIGITS = 15  # a server that reads JSON numbers as doubles may round a longer one

_MAY_BE_ROUNDED = Direct(Reason.PATH, "a server might round its `:int` variable to another id")
_AMBIGUOUS = Direct(Reason.PATH, "a variable holds the text that separates it from the next")
_REPEATS = Direct(Reason.BODY, "the body repeats a member's name, so its id is in doubt")
_NOT_AN_INTEGER = Direct(Reason.PATH, "a variable that is marked `:int` is no plain integer")
_HOLDS_SEPARATOR = Direct(Reason.PATH, "the id holds the separator, so it would count as two")
_URL_TOO_LONG = Direct(Reason.TOO_LARGE, f"the bulk URL would be over {MOST_URL_BYTES} bytes")
_UNUSED_BODY = Direct(Reason.BODY, "it has a body, and the `item` has no {body}", "endpoints")
_NO_BODY = Direct(Reason.BODY, "it has no body, and the `item` needs one", "endpoints")
_OTHER_MEMBERS = Direct(
    Reason.BODY, "the body does not hold just the members that the templates take", "endpoints"
)
_ODD_LIST = Direct(Reason.PATH, "a variable that is marked `:list` has an empty or padded entry")
_NO_ID = Direct(Reason.BODY, "its item has no id where `key` points", "endpoints")


class _Notes(NamedTuple):
    values: dict[str, str]
    ids: list[str]  # the item's texts that tell it from others
    id: Hashable  # a call holds one item for each id; None if the item has none
    frame: bytes = b"{}"  # the bulk call's body, less its items


@dataclass(slots=True)
class _LookupRequest(BatchRequest):
    # For each part, the place of its item in the call, or None if it was left out.
    places: Sequence[int | None] = ()
    count: int = 0

    @property
    def item_ids(self) -> list[Hashable]:
        pairs = zip(self.places, self.parts, strict=True)
        return [*{place: part.notes.id for place, part in pairs if place is not None}.values()]


class Lookups(packing.Packing):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint)
        assert endpoint.item and endpoint.reply and endpoint.into
        self._item, self._reply, self._into = endpoint.item, endpoint.reply, endpoint.into
        self._key = endpoint.key_pointer
        self._frame = endpoint.body or _NO_FRAME
        self._taken = [span.pointer for span in (*self._item.spans, *self._frame.spans)]
        self._item_takes = len(self._item.spans)
        self._paths = {pointer.tokens for pointer in self._taken}
        self._picks = [span.pointer for span in self._reply.spans]
        self._id_texts = endpoint.id_texts
        texts = (*self._item.texts, *self._frame.texts, *self._reply.texts)
        self._integers = {text.variables[0] for text in texts if text.kind == "int"}
        self._lists = {text.variables[0] for text in texts if text.kind == "list"}
        # A read that is matched by `key` is safe: a rounded id makes it a miss.
        self._takes_long_integers = endpoint.read and self._key is not None
        # In `POST /{index}/search`, different items have the same variable. But two PUTs or PATCHes
        # of one path are for one record, which a server may not take twice in a call.
        self._ids_may_repeat = bool(self._item.spans) and (
            endpoint.key in (None, POSITION)
            if endpoint.read
            else endpoint.key == POSITION and endpoint.call.method == "POST"
        )
        self._compounds = [text for text in self._item.texts if text.separators]
        self._is_also_bulk_url = endpoint.bulk.shares_a_path_with(endpoint.call)

    def place(self, part: Part, values: dict[str, str]) -> Part | Direct:
        if part.request.has_body != bool(self._taken):
            return _NO_BODY if self._taken else _UNUSED_BODY
        for name in self._integers:
            if not INTEGER.fullmatch(values[name]):
                return _NOT_AN_INTEGER
            if len(values[name].lstrip("-")) > _MOST_EXACT_DIGITS and not self._takes_long_integers:
                return _MAY_BE_ROUNDED
        for name in self._lists:
            if not all(entry and entry == entry.strip() for entry in values[name].split(",")):
                return _ODD_LIST
        for text in self._compounds:
            if text.is_ambiguous(values):
                return _AMBIGUOUS
        ids = [text.fill(values) for text in self._id_texts]
        return replace(
            part, notes=_Notes(values, ids, ids[0] if len(ids) == 1 else tuple(ids) or None)
        )

    def render(self, part: Part) -> Part | Direct:
        notes: _Notes = part.notes
        lane, body = part.lane, part.request.body
        if isinstance(self._into, Parameter):
            return _as_parameter(part, self._into, notes.ids[0])
        taken = self._take_from(part.request, self._into) if self._taken else []
        if isinstance(taken, Direct):
            return taken
        own, shared = taken[: self._item_takes], taken[self._item_takes :]
        item = self._item.fill(notes.values, own)
        if self.endpoint.body:
            notes = notes._replace(frame=self._frame.fill(notes.values, shared))
        if taken or self.endpoint.body:
            lane = packing.with_key(lane, (self.shapes_of([body] if own else []), notes.frame))
        if own or len(notes.ids) != 1:
            notes = notes._replace(id=self._id_of(item, body, own, notes))
            if notes.id is None and self.endpoint.key not in (None, POSITION):
                return _NO_ID
        return replace(part, lane=lane, content=item, notes=notes)

    def _take_from(self, request: Request, into: Pointer) -> list[bytes] | Direct:
        """What `item` and `body` take from the caller's body, which must be all that it holds."""
        body = request.body
        if refused := rules.check_json_body(request):
            return refused
        if self._is_also_bulk_url and (into.find(body) or b"").startswith(b"["):
            return rules.NESTED_BATCH
        if self._key and _repeats_a_name(body):
            return _REPEATS
        found = (pointer.find(body) if pointer.tokens else body for pointer in self._taken)
        taken = [value for value in found if value is not None]
        if len(taken) < len(self._taken) or not json_pointer.holds_only(body.strip(), self._paths):
            return _OTHER_MEMBERS
        return taken

    def _id_of(self, item: bytes, body: bytes, own: list[bytes], notes: _Notes) -> Hashable:
        """What this item's result will be found by, if that is certain."""
        key, ids = self._key, notes.ids
        # Where the item has no variable, the one member that it takes from the body is its id.
        member = text_of(own[0].strip()) if len(own) == 1 and not ids else None
        if key is None:
            return notes.id if ids or self.endpoint.key == POSITION else member
        if (in_item := key.find(item)) is not None:
            return text_of(in_item)
        in_body = key.find(body)
        if not ids and () not in self._paths:
            return member if in_body is None else text_of(in_body)
        is_certain = len(ids) == 1 and (in_body is None or text_of(in_body) == ids[0])
        return ids[0] if is_certain else None

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        items, places = self._each_id_once(parts)
        lane, into = parts[0].lane, self._into
        uri, headers, body = lane.endpoint, without([*lane.headers], ("content-type",)), b""
        if isinstance(into, Parameter):
            query = b"".join(items).decode().removeprefix(into.joiner)
            uri += ("&" if "?" in uri else "?") + f"{into.name}={query}"
        else:
            before, after = into.wrapping(parts[0].notes.frame)
            body = b"%b[%b]%b" % (before, b",".join(items), after)
            headers.append(("Content-Type", "application/json"))
        request = Request(self.endpoint.bulk.method, uri, headers, body)
        return _LookupRequest(request, parts, (), places=places, count=len(items))

    def _each_id_once(self, parts: Sequence[Part]) -> tuple[list[bytes], list[int | None]]:
        """Equal reads share an item. Any other part whose id is taken has to go by itself."""
        items: list[bytes] = []
        places: list[int | None] = []
        taken: dict[Hashable, int] = {}
        for part in parts:
            name = part.notes.id
            if self._ids_may_repeat and name is not None:
                name = part.content if self.endpoint.read else None
            place = taken.get(name)
            if place is None:
                place = len(items)
                items.append(part.content)
                if name is not None:
                    taken[name] = place
            elif not (self.endpoint.read and items[place] == part.content):
                place = None
            places.append(place)
        return items, places

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        assert isinstance(batch, _LookupRequest)
        endpoint, decoded = self.endpoint, Decoded()
        results, by_place = self._results_by_place(batch, reply, decoded)
        headers = decoded.shared_headers = arrays.shared_headers(reply)
        is_plain = endpoint.call.method == "GET" or reply.status > 202
        status = endpoint.fixed_status or (200 if is_plain else reply.status)
        is_mixed = reply.status in PARTLY_FAILED
        complaint, answered = "", False
        for position, (part, place) in enumerate(zip(batch.parts, batch.places, strict=True)):
            if place is None:
                decoded.results[position] = ASK_DIRECTLY
                continue
            if _is_not_batchable(by_place[place]):
                decoded.results[position] = ASK_DIRECTLY
                decoded.not_batchable.append(position)
                continue
            answer = self._answer_in(by_place[place], part, status, is_mixed)
            if isinstance(answer, str):
                if endpoint.read:  # a write may have run, which is what `Decoded.rest` says
                    decoded.results[position] = ASK_DIRECTLY
                complaint = answer or complaint
            else:
                decoded.results[position] = packing.answer(answer[0], headers, answer[1])
                answered = True
        if not (answered or decoded.complaint):
            # Misses are ordinary. A reply with nothing else may show that a pointer is wrong.
            decoded.complaint = complaint or self._why_unmatched(batch, results)
        return decoded

    def was_sent(self, batch: BatchRequest, position: int) -> bool:
        assert isinstance(batch, _LookupRequest)
        return batch.places[position] is not None

    def _results_by_place(
        self, call: _LookupRequest, reply: Response, decoded: Decoded
    ) -> tuple[list[bytes], Sequence[bytes | None]]:
        """All results, and each item's own."""
        (pointer,), key = self.endpoint.results, self.endpoint.key
        found = packing.results_at(pointer, reply)
        if key == NAME or (found[:1] == b"{" and key != POSITION):
            named = _members_of(found, pointer, are_objects=self._key is not None)
            results = [*named.values()]
            if not self._key:
                return results, self._by_name(call, named, decoded)
        else:
            results = packing.results_in(found, pointer, None if self._key else call.count)
        if self._key:
            by_id = self._by_id(results)
            return results, [by_id.get(each) for each in call.item_ids]
        return results, results if key else self.in_order(self._items(call), results, decoded)

    def _by_name(
        self, call: _LookupRequest, named: dict[str, bytes], decoded: Decoded
    ) -> Sequence[bytes | None]:
        ids, results = call.item_ids, f'`results: "{self.endpoint.results[0]}"`'
        unique = {each for each, count in Counter(ids).items() if count == 1}
        own = [
            named.get(each) if isinstance(each, str) and each in unique else None for each in ids
        ]
        if named and own.count(None) == len(own):
            raise WrongReply(
                f"{results} found no array in the reply, nor members that are named by the ids"
            )
        # PHP writes an array with gaps as an object, whose names are places and not ids.
        if self.endpoint.key or not named.keys() <= {*map(str, range(call.count))}:
            return own
        if any(ids[int(name)] != name for name in named):
            raise WrongReply(
                f"{results} found names that may be places in an array; if they are ids, set "
                f"`key: {NAME}`"
            )
        return self.in_order(self._items(call), [each or b"null" for each in own], decoded)

    def _items(self, call: _LookupRequest) -> list[ordering.Item]:
        items = {}
        for part, place in zip(call.parts, call.places, strict=True):
            if place is not None:
                names = (name for text in self._id_texts for name in text.variables)
                ids = {*part.notes.ids, *(part.notes.values[name] for name in names)}
                is_json = not isinstance(self._into, Parameter)
                text = part.content if is_json else arrays.write_json(part.notes.id)
                items[place] = ordering.Item(text, ids)
        return [*items.values()]

    def _by_id(self, results: list[bytes]) -> dict[Hashable, bytes | None]:
        """An id that comes twice identifies nothing."""
        by_id: dict[Hashable, bytes | None] = {}
        if key := self._key:
            for result in results:
                if (found := text_of(key.find(result))) is not None:
                    by_id[found] = None if found in by_id else result
        return by_id

    def _answer_in(
        self, result: bytes | None, part: Part, status: int, is_mixed: bool
    ) -> tuple[int, bytes] | str:
        """The answer's status and body; or else why there is none, which is empty for a miss."""
        endpoint = self.endpoint
        if result is None or result == b"null" or self.is_doubtful(result, part):
            return ""
        if endpoint.ok and (failed := self.failed_check(result)):
            return f"{failed} in a result, and no result was good"
        if pointer := endpoint.status_pointer:
            return self._with_own_status(result, part, pointer)
        if endpoint.ok is None and (
            packing.reports_an_error(result) or (is_mixed and packing.reports_a_failure(result))
        ):
            return ""
        body = self._body_of(result, part)
        return body if isinstance(body, str) else (status, body)

    def _with_own_status(
        self, result: bytes, part: Part, pointer: Pointer
    ) -> tuple[int, bytes] | str:
        found = _STATUS.match(text_of(pointer.find(result)) or "")
        if found is None:
            return f'`status` found none at "{pointer}" in a result, and no result was good'
        status, is_read = int(found[0]), self.endpoint.read
        if status == _FAILED_DEPENDENCY or (is_read and _is_in_doubt(status)):
            return ""
        body = self._body_of(result, part)
        if isinstance(body, bytes):
            return status, body
        # A write cannot be asked again, and its status is worth more than "unknown".
        is_error_or_null = status >= 300 or not body
        if status in packing.WITHOUT_BODY or (is_error_or_null and not is_read):
            return status, b""
        return body

    def _body_of(self, result: bytes, part: Part) -> bytes | str:
        spans = []
        for pointer in self._picks:
            if (span := pointer.find(result)) is None:
                return f'`reply` found nothing at "{pointer}" in a result, and no result was good'
            spans.append(span)
        if spans and spans.count(b"null") == len(spans):
            return ""
        return self._reply.fill(part.notes.values, spans)

    def _why_unmatched(self, batch: BatchRequest, results: list[bytes]) -> str:
        key = self._key
        telling = [r for r in results if r != b"null" and not packing.reports_an_error(r)]
        if key is None or not telling:
            return ""
        found = self._by_id(telling)
        if any(part.notes.id in found for part in batch.parts):
            return ""
        what = "no id that was asked for" if found else "nothing"
        return f'`key: "{key}"` found {what} in any result'


def _members_of(found: bytes, pointer: Pointer, *, are_objects: bool) -> dict[str, bytes]:
    """Results that stand in an object. PHP writes an empty one as an empty array."""
    named = json_pointer.children(found)
    if named is None or (named and found[:1] == b"["):
        raise WrongReply(f'`results: "{pointer}"` found no object with each name once')
    is_one_result = are_objects and any(each[:1] not in b"{n" for each in named.values())
    if is_one_result or packing.reports_an_error(found):
        raise WrongReply(f'`results: "{pointer}"` found no array in the reply, nor named results')
    return named


def _is_not_batchable(result: bytes | None) -> bool:
    """Whether it is WordPress's refusal of a route that takes only single calls."""
    if result is None or b"not_allowed" not in result or text_of(_OWN_STATUS.find(result)) != "400":
        return False
    return known_errors.is_listed(400, text_of(_OWN_CODE.find(result)) or "")


def _is_in_doubt(status: int) -> bool:
    """It may be the batch's fault, or it needs headers that a result does not carry."""
    return status >= 500 or status == 429 or 300 <= status < 400


def _repeats_a_name(body: bytes) -> bool:
    try:
        json_shape.content_of(body)
    except MalformedError:
        return True
    return False


def _as_parameter(part: Part, parameter: Parameter, item: str) -> Part | Direct:
    # Some servers split even a repeated parameter at its commas.
    if (parameter.separator or ",") in item:
        return _HOLDS_SEPARATOR
    content = parameter.joiner + routes.escape(item)
    most_bytes = MOST_URL_BYTES - len(part.lane.endpoint) - len(f"{parameter.name}=")
    if len(content) >= most_bytes:
        return _URL_TOO_LONG
    return replace(part, content=content.encode(), most_bytes=most_bytes)
