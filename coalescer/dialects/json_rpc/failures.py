"""What it means when a JSON-RPC server answers a whole array with one error.

That does not show that nothing ran. Kanboard and fastapi-jsonrpc stop at a call that fails, and
give its 4xx for all. jsonrpsee runs every call, and then finds its reply too large.
"""

import re
from collections.abc import Generator

import msgspec

from coalescer.dialects.common import arrays, causes, error_hints, ids
from coalescer.dialects.json_rpc.replies import Error, refusal_under_each_id
from coalescer.dialects.parts import BatchRequest
from coalescer.dialects.verdict import (
    FOR_ANY_CALL,
    FOR_SIZE,
    UNAUTHORIZED,
    UNEXPLAINED,
    Cause,
    Probe,
    Verdict,
)
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Request, Response
from coalescer.wire import json_pointer, json_text

_PARSE_ERROR, _INVALID_REQUEST, _INTERNAL_ERROR = -32700, -32600, -32603
_INVALID_REQUEST_TEXT = re.compile(r"(?i)invalid request\.?")
# Not 400, which a server may give both for a probe and for a call that it fails half-way.
_OF_A_GATEWAY = frozenset({301, 302, 307, 308, 401, 403, 404, 405, 407, 410, 415, 429})
# JSON-RPC keeps names that begin with `rpc.` from every application, so this call does nothing.
_NO_OPERATION = b'{"id":%b,"jsonrpc":"2.0","method":"rpc.coalescer.probe","params":[]}'


class _Failure(msgspec.Struct):
    error: Error | str


_FAILURE: msgspec.json.Decoder[_Failure | tuple[_Failure]] = msgspec.json.Decoder(
    _Failure | tuple[_Failure]
)


def verdict(batch: BatchRequest, reply: Response) -> Verdict:
    """For a reply that `decode` does not take. Its status is often 200."""
    error, usual = _error_of(reply), causes.array_verdict(batch, reply, ())
    if _may_follow_work(batch, reply):
        return UNEXPLAINED
    if reply.status == 429 and not _error_under_each_id(reply):
        # FastAPI's form is that of a method's own 429, which comes after the calls before it.
        return UNEXPLAINED if [*json_pointer.members(reply.body)] == ["detail"] else usual
    size = causes.size_cause(batch, reply)
    if error and error.is_listed:
        return Verdict(Outcome.NOT_RUN, size or Cause.UNKNOWN)
    if error and _is_unreadable_array(error, reply):
        return Verdict(Outcome.NOT_RUN, Cause.BAD_ITEM)
    return Verdict(usual.outcome, size or (Cause.UNKNOWN if reply.status == 429 else usual.cause))


def probe(batch: BatchRequest, reply: Response, doubt: Verdict) -> Probe:
    """Whether the server gives the same refusal where no work can have caused it."""

    def is_refused(body: bytes) -> Generator[Request, Response, bool]:
        answer = yield arrays.batch_request(batch.parts[0].lane, body)
        return _essence(answer) == _essence(reply)

    if doubt.cause in FOR_ANY_CALL or _may_follow_work(batch, reply):
        return doubt
    status, error, text = reply.status, _error_of(reply), error_hints.text_of(reply.body)
    size = len(batch.request.body) if doubt.cause is Cause.TOO_MANY_BYTES else 0
    one, as_many = _no_operations(1), (b"[%b]" % _no_operations(len(batch.parts))).ljust(size)
    proven = doubt._replace(outcome=Outcome.NOT_RUN)
    if _error_under_each_id(reply):  # so the server would have shown a call that it had run
        return proven if (yield from is_refused(as_many)) else doubt
    if _may_be_for_the_token(batch, reply):
        return UNAUTHORIZED if (yield from is_refused(one)) else doubt
    # The calls that ran may have used a quota up, and then it refuses a probe too.
    is_quota = status in (402, 429) or error_hints.names_a_rate(text)
    code = error.code if error else None
    may_take_no_arrays = code == _INVALID_REQUEST or error_hints.forbids_batching(text)
    # An empty array has no call to be refused for. But it is invalid, so valid calls must follow.
    if (may_take_no_arrays or status in _OF_A_GATEWAY) and (yield from is_refused(b"[]")):
        if not (yield from is_refused(one)):
            return (
                proven if may_take_no_arrays and (yield from is_refused(b"[%b]" % one)) else doubt
            )
        if status == 429:
            return doubt._replace(cause=Cause.RATE_LIMITED)
        return proven if status in _OF_A_GATEWAY and not is_quota else doubt
    # A server that fails now and then could refuse the longer probe alone by chance.
    may_be_size = doubt.cause in FOR_SIZE or (status < 500 and code not in (None, _INTERNAL_ERROR))
    if is_quota or error_hints.is_cut_short(text) or not may_be_size:
        return doubt
    if (yield from is_refused(b"[%b]" % one)) or not (yield from is_refused(as_many)):
        return doubt
    return Verdict(Outcome.NOT_RUN, Cause.TOO_MANY_BYTES if size else Cause.TOO_MANY_ITEMS)


def _may_be_for_the_token(batch: BatchRequest, reply: Response) -> bool:
    """For a server that reads the array before the token, and so refuses `[]` as invalid.

    With several methods, it could also have run those that it allows and given 401 for another.
    """
    has_one_method = len({part.operation for part in batch.parts}) == 1
    has_token = "authorization" in batch.request.fields
    return causes.is_token_invalid(reply) or (reply.status == 401 and has_token and has_one_method)


def _no_operations(count: int) -> bytes:
    return b",".join([_NO_OPERATION % own_id.encode() for own_id in ids.new_ids(count)])


def _may_follow_work(batch: BatchRequest, reply: Response) -> bool:
    body = reply.body
    # A damaged batch reply may carry the status of one call, after others have run.
    if (arrays.is_array(body) or b'"result"' in body) and not _error_of(reply):
        return True
    has_writes = not all(part.is_read for part in batch.parts)
    return has_writes and error_hints.reports_partial_progress(body, batch.items)


def _is_unreadable_array(error: Error, reply: Response) -> bool:
    """The specification has one object with no id for an array that the server cannot read."""
    has_no_id = bytes(json_pointer.members(reply.body).get("id", b"")) == b"null"
    is_invalid = error.code == _INVALID_REQUEST and _INVALID_REQUEST_TEXT.fullmatch(error.message)
    return has_no_id and bool(error.code == _PARSE_ERROR or is_invalid)


def _essence(reply: Response) -> object:
    """Equal for two refusals with one cause. The rest of an error may hold a request's id."""
    error = _error_of(reply)
    words = (error.code, error.message) if error else error_hints.text_of(reply.body)
    return reply.status, reply.status == 401 or words


def _error_under_each_id(reply: Response) -> Error | None:
    try:
        return refusal_under_each_id(arrays.read_elements(reply.body))
    except MalformedError:
        return None


def _error_of(reply: Response) -> Error | None:
    """The one error that the reply holds, whether bare, in an array or under each id."""
    try:
        read = json_text.decode(_FAILURE, reply.body)
    except MalformedError:
        return _error_under_each_id(reply)
    error = (read[0] if isinstance(read, tuple) else read).error
    return Error(message=error) if isinstance(error, str) else error
