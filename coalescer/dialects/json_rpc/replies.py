"""Reading a JSON-RPC batch reply: whose each entry is, and whether an error is the caller's own."""

import re
from typing import NamedTuple

import msgspec

from coalescer.dialects.common import arrays, limit_errors, refusals, replies
from coalescer.dialects.common.arrays import Members
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Part, Result
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Response
from coalescer.wire import json_text


class Error(msgspec.Struct, frozen=True):
    code: int = 0
    message: str = ""
    data: object = None

    @property
    def text(self) -> str:
        """In lower case. Some servers say in `data` what others say in `message`."""
        return f"{self.message}\n{self.data if isinstance(self.data, str) else ''}"[:1000].lower()


class _Entry(NamedTuple):
    members: Members
    error: Error | None


_NO_SUCH_METHOD, _INVALID_PARAMS = -32601, -32602
_REVERTED = 3  # Ethereum's code for a contract that refused the call
# geth gives these to every call that a batch has left, when its time or its size is spent. The
# first of them may have run. Other servers use the codes for other things.
_GETH_GAVE_UP = frozenset({(-32002, "request timed out"), (-32003, "response too large")})
# Nethermind names this setting in each call that it skips, once its reply has grown too large.
_NETHERMIND_SKIPPED = "maxbatchresponsebodysize"
# The protocol's own members, and those with which providers describe a limit.
_SAYS_NOTHING_OF_WORK = re.compile(
    r"jsonrpc|id|data|name|see|plan|rate|(?:rate)?limit.*|.*(?:rps|url)|(?:retry|tryagain|backoff).*"
)
_EMPTY_RESULT = re.compile(rb'"result"\s*+:\s*+null')
_LIST_AS_DATA = re.compile(rb'"data"\s*+:\s*+\[\s*+[^\]]')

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
    decoded = Decoded()
    if len(matched) < len(batch.parts):
        decoded.complaint = "the reply does not hold one entry for each id"
    headers = arrays.shared_headers(reply)
    # These statuses invite a repeat. If the entries differ, some of the calls may have run.
    codes = {entry.error and entry.error.code for entry in entries}
    is_busy = reply.status == 429 or refusals.usual_meaning(reply).is_general
    is_throttled = is_busy and len(codes) == 1 and None not in codes
    errors = [entry.error for entry in entries if entry.error]
    for position, (members, error) in matched.items():
        part = batch.parts[position]
        doubt = _in_place_of(error, part, errors) if error and not is_throttled else None
        if doubt is ASK_DIRECTLY and not part.is_read and _may_have_run(members, error):
            doubt = Outcome.UNKNOWN
        decoded.results[position] = doubt or Response(
            reply.status if is_throttled else 200,
            [*headers],
            arrays.write_json(members | {"id": part.notes}),
        )
    return decoded


def refusal_under_each_id(
    elements: list[msgspec.Raw], entries: list[_Entry] | None = None
) -> Error | None:
    """The error with which some providers refuse a batch once for each of its calls."""
    entries = _read_entries(elements) if entries is None else entries
    if len(entries) < max(len(elements), 2) or (error := entries[0].error) is None:
        return None
    is_about_batch = _hints_at_batch_size(error) or limit_errors.hints_at_no_batches(error.text)
    return error if is_about_batch and all(entry.error == error for entry in entries) else None


def may_tell_of_work(body: bytes) -> bool:
    """Whether an error has a member, such as `created`, that may say how far the server got."""
    names = limit_errors.unusual_members(_EMPTY_RESULT.sub(b"", body))
    return not all(map(_SAYS_NOTHING_OF_WORK.fullmatch, names)) or bool(_LIST_AS_DATA.search(body))


def _may_have_run(members: Members, error: Error | None) -> bool:
    is_unknown_method = error is not None and error.code == _NO_SUCH_METHOD
    return not is_unknown_method and may_tell_of_work(arrays.write_json(members))


def _read_entries(elements: list[msgspec.Raw]) -> list[_Entry]:
    return [entry for entry in map(_read_entry, elements) if entry]


def _read_entry(element: msgspec.Raw) -> _Entry | None:
    try:
        members = arrays.read_members(element)
        error = json_text.decode(_ERROR, members["error"]) if "error" in members else None
    except MalformedError:
        return None
    return _Entry(members, error) if "id" in members and (error or "result" in members) else None


def _in_place_of(error: Error, part: Part, all_errors: list[Error]) -> Result | None:
    """What takes an error's place, where a direct call might get another error or status."""
    text = error.text
    if error.code == _REVERTED and text.startswith("execution reverted"):
        return None
    if part.is_read or error.code in (_NO_SUCH_METHOD, 429) or _NETHERMIND_SKIPPED in text:
        return ASK_DIRECTLY
    if "revert" in text:  # what follows is the contract's own text
        return None
    if (error.code, error.message) in _GETH_GAVE_UP:
        return Outcome.UNKNOWN
    if limit_errors.follows_work(text):
        return Outcome.UNKNOWN if limit_errors.hints_at_batch_cut_short(text) else None
    if limit_errors.proves_rate(text):
        return ASK_DIRECTLY
    if _hints_at_batch_size(error):
        # A server that stops at its limit says so for each call past it. Once is no proof.
        is_plain, is_repeated = limit_errors.proves_size(text), all_errors.count(error) > 1
        if is_plain and is_repeated:
            return ASK_DIRECTLY
        return Outcome.UNKNOWN if is_plain or is_repeated else None
    return None


def _hints_at_batch_size(error: Error) -> bool:
    text = error.text
    is_about_batch = error.code != _INVALID_PARAMS and limit_errors.names_the_batch(text)
    return is_about_batch and limit_errors.hints_at_size(text)
