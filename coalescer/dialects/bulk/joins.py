"""Endpoints with `join`: the callers' arrays become one, and each gets its slice of the results."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from coalescer.dialects.bulk import ordering, packing
from coalescer.dialects.bulk.endpoint import Endpoint
from coalescer.dialects.common import rules
from coalescer.dialects.common.joiner import PARTLY_FAILED, Joiner, WrongReply, is_blank
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, Part, Reason
from coalescer.errors import MalformedError
from coalescer.messages import Headers, Request, Response
from coalescer.wire import json_pointer, json_shape
from coalescer.wire.json_pointer import Pointer

_NO_ARRAY = Direct(Reason.BODY, "the body has no items where `join` points", "endpoints")
_TOO_MANY = Direct(Reason.TOO_LARGE, "it has more items than `max_items`", "endpoints")
_REPEATS = Direct(Reason.BODY, "the body repeats a member's name, or its array")


class _Notes(NamedTuple):
    """The body, cut at the brackets of its array."""

    before: bytes
    inside: bytes
    after: bytes
    items: list[bytes]
    is_lone: bool  # the body has one value in place of the array


class Joins(packing.Packing):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint)
        self._joiner = Joiner("; if it is not, list it under `shared`")

    def place(self, part: Part, values: dict[str, str]) -> Part | Direct:
        return part if part.request.has_body else _NO_ARRAY

    def render(self, part: Part) -> Part | Direct:
        if refused := rules.check_json_body(part.request):
            return refused
        for pointer in self.endpoint.join:
            if (array := pointer.find(part.request.body)) is not None:
                return self._render(part, pointer, array)
        return _NO_ARRAY

    def _render(self, part: Part, pointer: Pointer, array: bytes) -> Part | Direct:
        body, items = part.request.body, json_pointer.elements(array)
        is_lone = items is None and self.endpoint.single is not None
        # Some servers take an empty text for no input, but a list that holds one for an input.
        if is_lone and array not in (b"null", b'""'):
            items = [array]
        if not items:
            return _NO_ARRAY
        if len(items) > self.endpoint.max_items:
            return _TOO_MANY
        if (frame := pointer.around(body, array)) is None:
            return _REPEATS
        try:
            rest = None if _is_bare(frame) else json_shape.content_of(b"[]".join(frame))
        except MalformedError:
            return _REPEATS
        lane = packing.with_key(part.lane, (pointer.text, rest, self.shapes_of(items)))
        notes = _Notes(frame[0], array if is_lone else array[1:-1], frame[1], items, is_lone)
        return replace(part, lane=lane, content=body, items=len(items), notes=notes)

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        lane, first = parts[0].lane, parts[0].notes
        items = b",".join([part.notes.inside for part in parts])
        body = b"%b[%b]%b" % (first.before, items, first.after)
        request = Request(self.endpoint.bulk.method, lane.endpoint, lane.headers, body)
        return BatchRequest(request, parts, ())

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        endpoint = self.endpoint
        if reply.status in PARTLY_FAILED and endpoint.read and not endpoint.status:
            raise WrongReply(f"the status {reply.status} may be due to any one caller's items")
        found = self._arrays_in(reply)
        columns = [packing.results_in(array, pointer, None) for pointer, array in found.items()]
        for pointer, column in zip(found, columns, strict=True):
            self._joiner.check_count(batch, len(column), f'`results: "{pointer}"`')
        frame, order = _cut_around(reply, found)
        status, ordered = endpoint.fixed_status or reply.status, Decoded()
        if not endpoint.key:
            columns = self._in_order(batch, columns, ordered)
        layout = [(columns[number], after) for number, after in zip(order, frame[1:], strict=True)]

        def answer(position: int, rows: slice, headers: Headers) -> Response:
            is_bare = batch.parts[position].notes.is_lone and endpoint.single == "bare"
            form = b"%b%b" if is_bare else b"[%b]%b"
            own = [form % (b",".join(column[rows]), after) for column, after in layout]
            return packing.answer(status, headers, b"".join([frame[0], *own]))

        # A further array with nothing but nulls is for data that the server does not have.
        checked = [columns[0], *(each for each in columns[1:] if not all(map(is_blank, each)))]
        doubtful, failed = self._doubtful_items(batch, checked)
        rest = self._unvouched(frame)
        decoded = self._joiner.share_out(batch, reply, checked, rest, answer, doubtful)
        decoded.is_unsafe, decoded.complaint = ordered.is_unsafe, ordered.complaint
        if failed and not decoded.complaint and Response not in map(type, decoded.results.values()):
            decoded.complaint = f"{failed} in a result, and no caller's results were all good"
        return decoded

    def _arrays_in(self, reply: Response) -> dict[Pointer, bytes]:
        """Of several, those that the callers did not ask for may be null."""
        found = {pointer: packing.results_at(pointer, reply) for pointer in self.endpoint.results}
        return {pointer: array for pointer, array in found.items() if array != b"null"} or found

    def _in_order(
        self, batch: BatchRequest, columns: list[list[bytes]], decoded: Decoded
    ) -> list[list[bytes]]:
        """With nothing in place of each result that is not surely its item's own."""
        items = [ordering.Item(item) for part in batch.parts for item in part.notes.items]
        matched = [self.in_order(items, column, decoded) for column in columns]
        # One array may show the true order, while another has nothing to show it by.
        is_lost = decoded.is_unsafe and len(columns) > 1
        return [[b"" if is_lost else each or b"" for each in column] for column in matched]

    def _doubtful_items(
        self, batch: BatchRequest, columns: list[list[bytes]]
    ) -> tuple[set[int], str]:
        """The places of the items that have no good result, and a check under `ok` that failed."""
        owners = [part for part in batch.parts for _ in range(part.items)]
        doubtful = {
            place
            for column in columns
            for place, result in enumerate(column)
            if not result or self.is_doubtful(result, owners[place])
        }
        checked = enumerate(columns[0]) if self.endpoint.ok else ()
        failed = {n: why for n, result in checked if result and (why := self.failed_check(result))}
        return doubtful.union(failed), max(failed.values(), default="")

    def _unvouched(self, frame: list[bytes]) -> bytes:
        """The reply less its results, and less what `shared` lets every caller see."""
        rest = b"" if _is_bare(frame) else b"[]".join(frame)
        for pointer in self.endpoint.shared:
            if (value := pointer.find(rest)) and (around := pointer.around(rest, value)):
                rest = b"null".join(around)
        return rest


def _cut_around(reply: Response, found: dict[Pointer, bytes]) -> tuple[list[bytes], list[int]]:
    """The reply's text around its arrays, and the order in which it has them."""
    cuts = []
    for number, (pointer, array) in enumerate(found.items()):
        if (around := pointer.around(reply.body, array)) is None:
            raise WrongReply(f'beside `results: "{pointer}"` are copies of its array')
        cuts.append((len(around[0]), len(around[0]) + len(array), number))
    starts, ends, order = zip(*sorted(cuts), strict=True)
    return [reply.body[a:b] for a, b in zip((0, *ends), (*starts, None), strict=True)], [*order]


def _is_bare(frame: Sequence[bytes]) -> bool:
    """Whether the array is all that the document holds."""
    return b"," not in b"".join(frame)
