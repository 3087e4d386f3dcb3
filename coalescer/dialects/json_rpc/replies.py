"""Reading a JSON-RPC batch reply: whose each entry is, and whether an error is the caller's own."""

from collections import defaultdict
from typing import NamedTuple

import msgspec

from coalescer.dialects.common import arrays, error_hints, known_errors, replies
from coalescer.dialects.common.arrays import Members
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Part, Result
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Response
from coalescer.wire import json_text
from coalescer.wire.dates import asks_to_wait


class Error(msgspec.Struct, frozen=True):
    code: int = 0
    message: str = ""
    data: object = None

    @property
    def text(self) -> str:
        """In lower case. Some servers say in `data` what others say in `message`."""
        return f"{self.message}\n{self.data if isinstance(self.data, str) else ''}"[:1000].lower()

    @property
    def is_listed(self) -> bool:
        texts = (self.message, self.data if isinstance(self.data, str) else "")
        return any(known_errors.is_listed(self.code, text) for text in texts)


class _Entry(NamedTuple):
    members: Members
    error: Error | None


_NO_SUCH_METHOD, _INVALID_PARAMS = -32601, -32602
_REVERTED = 3  # Ethereum's code for a contract that refused the call
# geth gives these to every call that a batch has left, when its time or its size is spent. The
# first of them may have run. Other servers use the codes for other things.
_GETH_GAVE_UP = frozenset({(-32002, "request timed out"), (-32003, "response too large")})

_ERROR: msgspec.json.Decoder[Error | None] = msgspec.json.Decoder(Error | None)


def decode(batch: BatchRequest, reply: Response) -> Decoded:
    elements = arrays.read_elements(reply.body)
    entries = _read_entries(elements)
    if len(elements) == 1 < len(batch.parts) and not (entries and entries[0].error is None):
        # geth refuses a batch that is too long with one error, under the first call's id.
        raise MalformedError("one error stands for the whole batch")
    if refusal_under_each_id(elements, entries):
        raise MalformedError("each call's error is about the batch")
    by_id = [(bytes(entry.members["id"]).decode("latin-1"), entry) for entry in entries]
    matched = replies.match_ids(batch.ids, by_id)
    headers = arrays.shared_headers(reply)
    decoded = Decoded(shared_headers=headers)
    if len(matched) < len(batch.parts):
        decoded.complaint = "the reply does not hold one entry for each id"
    # These statuses invite a repeat. If the entries differ, some of the calls may have run.
    codes = {entry.error and entry.error.code for entry in entries}
    is_busy = reply.status == 429 or (reply.status == 503 and asks_to_wait(reply))
    status = reply.status if is_busy and len(codes) == 1 and None not in codes else 200
    by_error: defaultdict[bytes, list[int]] = defaultdict(list)
    for position, (members, error) in matched.items():
        if error:
            by_error[bytes(members["error"])].append(position)
    decoded.shared_texts = {text: at for text, at in by_error.items() if len(at) > 1}
    for position, (members, error) in matched.items():
        part, doubt = batch.parts[position], None
        if error and status == 200:
            is_repeated = bytes(members["error"]) in decoded.shared_texts
            doubt = _in_place_of(error, part, is_repeated=is_repeated)
            if error_hints.forbids_batching(error.text):
                decoded.not_batchable.append(position)
        elif error and error_hints.reports_partial_progress(bytes(members["error"]), batch.items):
            doubt = Outcome.UNKNOWN
        decoded.results[position] = doubt or Response(
            status, [*headers], arrays.write_json(members | {"id": part.notes})
        )
    return decoded


def refusal_under_each_id(
    elements: list[msgspec.Raw], entries: list[_Entry] | None = None
) -> Error | None:
    """The error with which some providers refuse a batch once for each of its calls."""
    entries = _read_entries(elements) if entries is None else entries
    if len(entries) < max(len(elements), 2) or (error := entries[0].error) is None:
        return None
    # A listed error that forbids batching names one method, and the other methods may go on.
    is_about_batch = _is_for_batch_size(error) or (
        error_hints.forbids_batching(error.text) and not error.is_listed
    )
    return error if is_about_batch and all(entry.error == error for entry in entries) else None


def _read_entries(elements: list[msgspec.Raw]) -> list[_Entry]:
    return [entry for entry in map(_read_entry, elements) if entry]


def _read_entry(element: msgspec.Raw) -> _Entry | None:
    try:
        members = arrays.read_members(element)
        error = json_text.decode(_ERROR, members["error"]) if "error" in members else None
    except MalformedError:
        return None
    return _Entry(members, error) if "id" in members and (error or "result" in members) else None


def _in_place_of(error: Error, part: Part, *, is_repeated: bool) -> Result | None:
    """What takes an error's place, where a direct call might get another error or status."""
    text = error.text
    if error.code == _REVERTED and text.startswith("execution reverted"):
        return None
    if part.is_read or error.code == _NO_SUCH_METHOD or error.is_listed:
        return ASK_DIRECTLY
    is_batch_cut_short = error_hints.names_the_batch(text) and error_hints.is_cut_short(text)
    # A server that stops at its limit says so for each call past it. Once may be about a payout.
    is_past_a_limit = is_repeated and _is_for_batch_size(error)
    has_given_up = (error.code, error.message) in _GETH_GAVE_UP
    return Outcome.UNKNOWN if has_given_up or is_batch_cut_short or is_past_a_limit else None


def _is_for_batch_size(error: Error) -> bool:
    text = error.text
    # After "revert" comes a contract's own text.
    is_the_call_s_own = error.code == _INVALID_PARAMS or "revert" in text
    is_about_batch = error_hints.names_the_batch(text) and not is_the_call_s_own
    return is_about_batch and error_hints.is_too_large(text)
