"""Endpoints with `item` and `into`: each request is one item of the bulk call."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from coalescer.dialects.bulk import ordering, packing, routes
from coalescer.dialects.bulk.settings import Endpoint, Parameter
from coalescer.dialects.bulk.templates import INTEGER
from coalescer.dialects.common import arrays, rules
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Direct, Part, Reason
from coalescer.errors import MalformedError
from coalescer.messages import Request, Response, without
from coalescer.wire import json_shape
from coalescer.wire.json_pointer import Pointer, text_of

# IIS refuses a query of more than 2,048 bytes. Other servers take 4 to 8 KB.
MOST_URL_BYTES = 2000
_MOST_EXACT_DIGITS = 15  # a server that reads JSON numbers as doubles may round a longer one

_MAY_BE_ROUNDED = Direct(Reason.PATH, "a server might round its `:int` variable to another id")
_AMBIGUOUS = Direct(Reason.PATH, "a variable holds the text that separates it from the next")
_REPEATS = Direct(Reason.BODY, "the body repeats a member's name, so its id is in doubt")
_NOT_AN_INTEGER = Direct(Reason.PATH, "a variable that is marked `:int` is no plain integer")
_HOLDS_SEPARATOR = Direct(Reason.PATH, "the id holds a comma, so it would count as two")
_URL_TOO_LONG = Direct(Reason.TOO_LARGE, f"the bulk URL would be over {MOST_URL_BYTES} bytes")
_UNUSED_BODY = Direct(Reason.BODY, "it has a body, and the `item` has no {body}", "endpoints")
_NO_BODY = Direct(Reason.BODY, "it has no body, and the `item` needs one", "endpoints")
_NO_ID = Direct(Reason.BODY, "its item has no id where `key` points", "endpoints")


class _Notes(NamedTuple):
    values: dict[str, str]
    ids: list[str]  # the item's texts that tell it from others
    id: Hashable  # a call holds one item for each id; None if the item has none


@dataclass(slots=True)
class _LookupRequest(BatchRequest):
    # For each part, the place of its item in the call, or None if it was left out.
    places: Sequence[int | None] = ()
    count: int = 0


class Lookups(packing.Packing):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint)
        assert endpoint.item and endpoint.reply and endpoint.into
        self._item, self._reply, self._into = endpoint.item, endpoint.reply, endpoint.into
        self._key = endpoint.key_pointer
        self._body_uses = len(self._item.spans)
        self._picks = [span.pointer for span in self._reply.spans]
        self._id_texts = endpoint.id_texts
        texts = (*self._item.texts, *self._reply.texts)
        self._integers = {text.variables[0] for text in texts if text.is_integer}
        # A read that is matched by `key` is safe: a rounded id makes it a miss.
        self._takes_long_integers = endpoint.read and self._key is not None
        self._compounds = [text for text in self._item.texts if text.separators]
        self._is_also_bulk_url = endpoint.bulk.shares_a_path_with(endpoint.call)

    def place(self, part: Part, values: dict[str, str]) -> Part | Direct:
        if part.request.has_body != bool(self._body_uses):
            return _NO_BODY if self._body_uses else _UNUSED_BODY
        for name in self._integers:
            if not INTEGER.fullmatch(values[name]):
                return _NOT_AN_INTEGER
            if len(values[name].lstrip("-")) > _MOST_EXACT_DIGITS and not self._takes_long_integers:
                return _MAY_BE_ROUNDED
        for text in self._compounds:
            if text.is_ambiguous(values):
                return _AMBIGUOUS
        ids = [text.fill(values) for text in self._id_texts]
        return replace(
            part, notes=_Notes(values, ids, ids[0] if len(ids) == 1 else tuple(ids) or None)
        )

    def render(self, part: Part) -> Part | Direct:
        notes: _Notes = part.notes
        ids, lane = notes.ids, part.lane
        if isinstance(self._into, Parameter):
            return _as_parameter(part, self._into, ids[0])
        body = part.request.body
        if self._body_uses:
            if refused := rules.check_json_body(part.request):
                return refused
            if self._is_also_bulk_url and (self._into.find(body) or b"").startswith(b"["):
                return rules.NESTED_BATCH
            if self._key and _repeats_a_name(body):
                return _REPEATS
            lane = packing.with_key(lane, self.shapes_of([body]))
        item = self._item.fill(notes.values, [body] * self._body_uses)
        if (key := self._key) and (self._body_uses or len(ids) != 1):
            notes = notes._replace(id=_id_of(key, item, body, ids))
            if notes.id is None:
                return _NO_ID
        return replace(part, lane=lane, content=item, notes=notes)

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        items, places = self._each_id_once(parts)
        lane, into = parts[0].lane, self._into
        uri, headers, body = lane.endpoint, without([*lane.headers], ("content-type",)), b""
        if isinstance(into, Parameter):
            query = b",".join(items).decode() if into.is_list else b"&".join(items).decode()
            uri += ("&" if "?" in uri else "?") + f"{into.name}=" * into.is_list + query
        else:
            before, after = into.wrapping()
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
            place = taken.get(part.notes.id)
            if place is None:
                place = len(items)
                items.append(part.content)
                if part.notes.id is not None:
                    taken[part.notes.id] = place
            elif not (self.endpoint.read and items[place] == part.content):
                place = None
            places.append(place)
        return items, places

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        assert isinstance(batch, _LookupRequest)
        endpoint = self.endpoint
        _, results = self.results_in(reply, None if self._key else batch.count)
        decoded, by_id = Decoded(), self._by_id(results)
        by_place = results if endpoint.key else self.in_order(self._items(batch), results, decoded)
        headers = packing.lasting_headers(reply)
        is_plain = endpoint.call.method == "GET" or reply.status > 202
        status = endpoint.status or (200 if is_plain else reply.status)
        is_mixed = reply.status in packing.PARTLY_FAILED and endpoint.ok is None
        complaint, answered = "", False
        for position, (part, place) in enumerate(zip(batch.parts, batch.places, strict=True)):
            if place is None:
                decoded.results[position] = ASK_DIRECTLY
                continue
            result = by_id.get(part.notes.id) if self._key else by_place[place]
            is_failure = result and is_mixed and packing.reports_a_failure(result)
            body = "" if is_failure else self._body_of(result, part)
            if isinstance(body, bytes):
                decoded.results[position] = packing.answer(status, headers, body)
                answered = True
            else:
                self.leave_unanswered(decoded, position)
                complaint = body or complaint
        if not (answered or decoded.complaint):
            # Misses are ordinary. A reply with nothing else may show that a pointer is wrong.
            decoded.complaint = complaint or self._why_unmatched(batch, results)
        return decoded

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

    def _body_of(self, result: bytes | None, part: Part) -> bytes | str:
        """The answer's body; or else why there is none, which is empty for a plain miss."""
        if result is None or result == b"null" or self.is_doubtful(result, part):
            return ""
        if self.endpoint.ok is None:
            if packing.reports_an_error(result):
                return ""
        elif failed := self.failed_check(result):
            return f"{failed} in a result, and no result was good"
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


def _id_of(key: Pointer, item: bytes, body: bytes, ids: list[str]) -> str | None:
    """What `key` will find in this item's result, if that is certain."""
    if (in_item := key.find(item)) is not None:
        return text_of(in_item)
    in_body = key.find(body)
    is_certain = len(ids) == 1 and (in_body is None or text_of(in_body) == ids[0])
    return ids[0] if is_certain else None


def _repeats_a_name(body: bytes) -> bool:
    try:
        json_shape.content_of(body)
    except MalformedError:
        return True
    return False


def _as_parameter(part: Part, parameter: Parameter, item: str) -> Part | Direct:
    # Some servers split even a repeated parameter at its commas.
    if "," in item:
        return _HOLDS_SEPARATOR
    name = f"{parameter.name}="
    content = ("" if parameter.is_list else name) + routes.escape(item)
    most_bytes = MOST_URL_BYTES - len(part.lane.endpoint) - len(name)
    if len(content) >= most_bytes:
        return _URL_TOO_LONG
    return replace(part, content=content.encode(), most_bytes=most_bytes)
