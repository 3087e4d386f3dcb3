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
from coalescer.dialects.verdict import FOR_SIZE, UNEXPLAINED, Cause, Probe, Verdict
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Request, Response
from coalescer.wire import json_pointer, json_text

_PARSE_ERROR, _INVALID_REQUEST, _INTERNAL_ERROR = -32700, -32600, -32603
_INVALID_REQUEST_TEXT = re.compile(r"(?i)invalid request\.?")
# Not 400, which a server may give both for a probe and for a call that it fails half-way.
_OF_A_GATEWAY = frozenset({301, 302, 307, 308, 401, 402, 403, 404, 405, 407, 410, 415, 429})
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


def probe(batch: BatchRequest, reply: Response, said: Verdict) -> Probe | None:
    is_for_any_call = said.cause in (Cause.RATE_LIMITED, Cause.UNAVAILABLE)
    return None if is_for_any_call or _may_follow_work(batch, reply) else _probe(batch, reply, said)


def _probe(batch: BatchRequest, reply: Response, said: Verdict) -> Probe:
    def is_refused(body: bytes) -> Generator[Request, Response, bool]:
        answer = yield arrays.batch_request(batch.parts[0].lane, body)
        return _essence(answer) == _essence(reply)

    status, error, text = reply.status, _error_of(reply), error_hints.text_of(reply.body)
    size = len(batch.request.body) if said.cause is Cause.TOO_MANY_BYTES else 0
    as_many = (b"[%b]" % _no_operations(len(batch.parts))).ljust(size)
    if _error_under_each_id(reply):  # so the server would have shown a call that it had run
        return said._replace(outcome=Outcome.NOT_RUN) if (yield from is_refused(as_many)) else said
    # The calls that ran may have used a quota up, and then it refuses a probe too.
    is_quota = status == 429 or error_hints.names_a_rate(text)
    refuses_arrays = error_hints.forbids_batching(text) or (
        error and error.code == _INVALID_REQUEST
    )
    # Some servers read the array before the token. But a server may also run the methods that it
    # allows and give 401 for any other, unless it names the token or was asked for only one.
    has_one_method = len({part.operation for part in batch.parts}) == 1
    is_for_the_token = causes.is_token_invalid(reply) or (status == 401 and has_one_method)
    # An empty array has no call to be refused for. But it is invalid, so a valid call must follow.
    if is_for_the_token or (
        (refuses_arrays or status in _OF_A_GATEWAY) and (yield from is_refused(b"[]"))
    ):
        if not (yield from is_refused((b"[%b]" if refuses_arrays else b"%b") % _no_operations(1))):
            return said
        cause = Cause.RATE_LIMITED if status == 429 else Cause.UNKNOWN
        return Verdict(Outcome.UNKNOWN if is_quota else Outcome.NOT_RUN, cause)
    # A server that fails now and then could refuse the longer probe alone by chance.
    is_deliberate = error and status < 500 and error.code != _INTERNAL_ERROR
    if is_quota or error_hints.is_cut_short(text) or not (is_deliberate or said.cause in FOR_SIZE):
        return said
    if (yield from is_refused(b"[%b]" % _no_operations(1))) or not (yield from is_refused(as_many)):
        return said
    return Verdict(Outcome.NOT_RUN, Cause.TOO_MANY_BYTES if size else Cause.TOO_MANY_ITEMS)


def _no_operations(count: int) -> bytes:
    return b",".join([_NO_OPERATION % own_id.encode() for own_id in ids.new_ids(count)])


def _may_follow_work(batch: BatchRequest, reply: Response) -> bool:
    body = reply.body
    # A damaged batch reply may carry the status of one call, after others have run.
    if (arrays.is_array(body) or b'"result"' in body) and not _error_of(reply):
        return True
    has_writes = not all(part.is_read for part in batch.parts)
    return has_writes and error_hints.reports_partial_progress(body)


def _is_unreadable_array(error: Error, reply: Response) -> bool:
    """The specification has one object with no id for an array that the server cannot read."""
    has_no_id = bytes(json_pointer.members(reply.body).get("id", b"")) == b"null"
    is_invalid = error.code == _INVALID_REQUEST and _INVALID_REQUEST_TEXT.fullmatch(error.message)
    return has_no_id and bool(error.code == _PARSE_ERROR or is_invalid)


def _essence(reply: Response) -> object:
    """Equal for two refusals with one cause. The rest of an error may hold a request's id."""
    error = _error_of(reply)
    said = (error.code, error.message) if error else error_hints.text_of(reply.body)
    return reply.status, reply.status == 401 or said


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
