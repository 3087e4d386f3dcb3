"""What lookups and joins share: the checks on a body, and the reading of a bulk reply."""

import abc
import re
from collections.abc import Hashable, Iterable, Sequence

from coalescer.dialects.bulk import ordering
from coalescer.dialects.bulk.endpoint import Endpoint
from coalescer.dialects.common import arrays
from coalescer.dialects.common.joiner import WrongReply, is_blank
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Direct, Lane, Part
from coalescer.messages import Headers, Request, Response
from coalescer.wire import json_pointer, json_shape, json_text
from coalescer.wire.json_pointer import Pointer, text_of

WITHOUT_BODY = (204, 205, 304)
_ERROR_STATUS = re.compile(r"[45][0-9][0-9]\b")
_PREFERS_NO_RESULTS = re.compile(r'(?i)\breturn\s*=\s*"?(?:minimal|headers-only)')
_ERROR_MARGIN = re.compile(rb'"errors?"\s*+:[\s\[]*+-?[0-9]')
_SENT_429 = re.compile(rb':\s*+"?429\b')  # which a result may only be repeating
_STATUS_NAMES = ("status", "statusCode", "status_code", "code")
_MAY_REPORT = re.compile(rb'"(?:status|statusCode|status_code|code|ok|success)"')


class Packing(abc.ABC):
    """How one endpoint's requests become a bulk call, and its reply their answers."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint

    @abc.abstractmethod
    def place(self, part: Part, values: dict[str, str]) -> Part | Direct:
        """Apply the rules that need no body. `values` are the call's variables, decoded."""

    @abc.abstractmethod
    def render(self, part: Part) -> Part | Direct: ...

    @abc.abstractmethod
    def encode(self, parts: Sequence[Part]) -> BatchRequest: ...

    @abc.abstractmethod
    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        """Read a reply with a 2xx status. Raises WrongReply if it is of no use to anyone."""

    def acknowledgement(self, batch: BatchRequest, reply: Response) -> Decoded | None:
        """For a success with no body, which has no result for any item."""
        was_asked_for = prefers_no_results(batch.parts[0].request)
        statuses = (200, 201, 204) if was_asked_for else (201, 204)  # a gateway's 200 may be empty
        if reply.status not in statuses or reply.body.strip() or self.endpoint.read:
            return None
        if not self.endpoint.atomic:
            complaint = (
                "a success has no body, so it does not show which items were saved, and the "
                "endpoint goes direct; if the server saves all items or none, set `atomic: true`"
            )
            return Decoded(complaint=complaint, is_unsafe=True)
        headers = arrays.shared_headers(reply)
        decoded = Decoded(shared_headers=headers)
        for position in range(len(batch.parts)):
            is_sent = self.was_sent(batch, position)
            decoded.results[position] = (
                answer(reply.status, headers, b"") if is_sent else ASK_DIRECTLY
            )
        if not was_asked_for:
            decoded.is_unsafe = True
            decoded.complaint = (
                "a success has no body, where a single call's may have one, so it goes direct"
            )
        return decoded

    def was_sent(self, batch: BatchRequest, position: int) -> bool:
        return True

    def shapes_of(self, items: Iterable[bytes]) -> Hashable:
        """Items of other shapes can change how a server reads these, as pandas does."""
        if self.endpoint.shape == "any":
            return None
        alike = self.endpoint.shape == "any-number"
        return (*{json_shape.shape_of(item, numbers_alike=alike): None for item in items},)

    def in_order(
        self, items: Sequence[ordering.Item], results: list[bytes], decoded: Decoded
    ) -> list[bytes | None]:
        """Each item's result where no `key` says whose it is, or None if that is in doubt."""
        endpoint = self.endpoint
        matched = ordering.match(items, results, is_read=endpoint.read, is_join=bool(endpoint.join))
        if matched.is_out_of_order:
            mend = "" if endpoint.join else "set `key` to the id in a result, such as `key: /id`; "
            decoded.is_unsafe = True
            decoded.complaint = (
                f"results do not seem to be in the order of their items, so it goes direct; {mend}"
                "if the server does promise that order, set `key: position`"
            )
        return matched.results

    def is_doubtful(self, result: bytes, part: Part) -> bool:
        """Whether a result may stand for another status, or be the batch's fault."""
        endpoint = self.endpoint
        if endpoint.read and not endpoint.join and is_blank(result):
            return True
        if result[:1] != b"{" or endpoint.ok is not None or endpoint.status_pointer:
            return False
        if endpoint.read and not endpoint.join:
            return reports_a_failure(result)
        if _reports_a_throttle(result):
            return endpoint.read or not _SENT_429.search(part.content)
        # A joined call is the caller's own call, so most failures look the same in a direct one.
        return endpoint.read and _describes_an_error(result)

    def failed_check(self, result: bytes) -> str:
        """Which of the checks under `ok` a result fails, if any."""
        for pointer, wanted in self.endpoint.ok or ():
            value = pointer.find(result)
            if value not in (None, b"null") if wanted is None else text_of(value) != wanted:
                found = "nothing" if value is None else "another value"
                return f'`ok: "{pointer}"` found {found}'
        return ""


def prefers_no_results(request: Request) -> bool:
    return "prefer" in request.fields and bool(_PREFERS_NO_RESULTS.search(request.fields["prefer"]))


def results_at(pointer: Pointer, reply: Response) -> bytes:
    if (found := pointer.find(reply.body)) is None:
        cause = (
            " in the reply" if json_text.is_embeddable(reply.body) else ": the reply is not JSON"
        )
        raise WrongReply(f'`results: "{pointer}"` found nothing{cause}')
    return found


def results_in(array: bytes, pointer: Pointer, count: int | None) -> list[bytes]:
    """The elements of what `pointer` found, of which there must be `count` if it is given."""
    if (results := json_pointer.elements(array)) is None:
        raise WrongReply(f'`results: "{pointer}"` found no array in the reply')
    if count is not None and len(results) != count:
        raise WrongReply(f'`results: "{pointer}"` found {len(results)} for {count} items')
    return results


def with_key(lane: Lane, key: Hashable) -> Lane:
    return Lane(lane.endpoint, lane.headers, lane.variant, key)


def answer(status: int, headers: Headers, body: bytes) -> Response:
    return Response(status, [*headers], b"" if status in WITHOUT_BODY else body)


def reports_an_error(value: bytes) -> bool:
    return b'"error' in value and arrays.has_something_in(value, ("error", "errors"))


def reports_a_failure(result: bytes) -> bool:
    """How results tell of their own fate, where a single call would have an error's status."""
    if not _MAY_REPORT.search(result):
        return False
    members = json_pointer.members(result)
    has_error_status = any(map(_ERROR_STATUS.match, _texts_of(members, _STATUS_NAMES)))
    return has_error_status or "false" in _texts_of(members, ("ok", "success"))


def _reports_a_throttle(result: bytes) -> bool:
    if result.find(b"429") < 0:
        return False
    return "429" in _texts_of(json_pointer.members(result), _STATUS_NAMES)


def _texts_of(members: arrays.Members, names: Iterable[str]) -> list[str]:
    return [text_of(bytes(members[name])) or "" for name in names if name in members]


def _describes_an_error(result: bytes) -> bool:
    """Not with a bare number, which is more often a prediction's margin."""
    return reports_an_error(result) and not _ERROR_MARGIN.search(result)
