"""Endpoints with `join`: the callers' arrays become one, and each gets its slice of the results."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from coalescer.dialects.bulk import ordering, packing
from coalescer.dialects.bulk.packing import WrongReply
from coalescer.dialects.common import arrays, quoting, rules
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, Part, Reason
from coalescer.errors import MalformedError
from coalescer.messages import Request, Response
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


class Joins(packing.Packing):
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
        notes = _Notes(frame[0], array[1:-1], frame[1], items)
        return replace(part, lane=lane, content=body, items=len(items), notes=notes)

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        lane, first = parts[0].lane, parts[0].notes
        items = b",".join([part.notes.inside for part in parts])
        body = b"%b[%b]%b" % (first.before, items, first.after)
        request = Request(self.endpoint.bulk.method, lane.endpoint, lane.headers, body)
        return BatchRequest(request, parts, ())

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        is_mixed = reply.status in packing.PARTLY_FAILED
        if is_mixed and self.endpoint.read and not self.endpoint.status:
            raise WrongReply(f"the status {reply.status} may be due to any one caller's items")
        array, results = self.results_in(reply, sum(part.items for part in batch.parts))
        before, after = self._shared_frame(batch, reply, array, len(results))
        headers, status = packing.lasting_headers(reply), self.endpoint.status or reply.status
        decoded, start, failed, answered = Decoded(), 0, "", False
        matched = results if self.endpoint.key else self.in_order(_items(batch), results, decoded)
        for position, part in enumerate(batch.parts):
            own = [each for each in matched[start : start + part.items] if each is not None]
            start += part.items
            if (
                len(own) < part.items
                or (self.endpoint.ok and (failed := max(map(self.failed_check, own))))
                or any(self.is_doubtful(each, part) for each in own)
            ):
                self.leave_unanswered(decoded, position)
                continue
            body = b"%b[%b]%b" % (before, b",".join(own), after)
            decoded.results[position], answered = packing.answer(status, headers, body), True
        if failed and not (answered or decoded.complaint):
            decoded.complaint = f"{failed} in a result, and no caller's results were all good"
        return decoded

    def _shared_frame(
        self, batch: BatchRequest, reply: Response, array: bytes, count: int
    ) -> tuple[bytes, bytes]:
        """The reply around its results. Every caller gets it, so it must be about none of them."""
        pointer = self.endpoint.results
        frame = pointer.around(reply.body, array)
        if frame is None:
            raise WrongReply(f'beside `results: "{pointer}"` are copies of its array')
        if not _is_bare(frame) and (found := self._private_in(b"[]".join(frame), batch, count)):
            raise WrongReply(
                f'beside `results: "{pointer}"` is {found}, which may be about any caller\'s '
                "items; if it is not, list it under `shared`"
            )
        return frame

    def _private_in(self, rest: bytes, batch: BatchRequest, count: int) -> str:
        for pointer in self.endpoint.shared:
            if (value := pointer.find(rest)) and (around := pointer.around(rest, value)):
                rest = b"null".join(around)
        for parent in self.endpoint.results.parents():
            if arrays.has_remarks(parent.find(rest) or b""):
                return "an error or a warning"
        for found in json_shape.arrays_in(rest):
            if len(found) == count:
                return "another array of the same length"
            # Names of classes or columns are texts. A number may be a row's place.
            if not all(isinstance(each, str) for each in found):
                return "another array"
        return "a text that a caller sent" if quoting.repeats_a_text(rest, batch.parts) else ""


def _items(batch: BatchRequest) -> list[ordering.Item]:
    return [ordering.Item(item) for part in batch.parts for item in part.notes.items]


def _is_bare(frame: tuple[bytes, bytes]) -> bool:
    """Whether the array is all that the document holds."""
    return b"," not in frame[0] and b"," not in frame[1]
