"""What it means when a JSON-RPC server answers a whole array with one error.

That alone does not show that nothing ran: jsonrpsee runs every call, and then finds its reply too
large. The proof is an error that speaks only of a limit on the request. With any other text, it is
a probe: the same error for as many calls that do nothing, but not for one such call.
"""

from typing import NamedTuple

import msgspec

from coalescer.dialects.common import arrays, limit_errors, refusals, replies
from coalescer.dialects.common.refusals import Refusal, Trouble
from coalescer.dialects.json_rpc import replies as json_rpc_replies
from coalescer.dialects.json_rpc.replies import Error
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Response
from coalescer.wire import json_text

_PARSE_ERROR, _INVALID_REQUEST, _INTERNAL_ERROR = -32700, -32600, -32603
_REPLY_TOO_LARGE = -32011  # jsonrpsee's
# Gateways give these, with bodies of their own, before the server has seen the array.
_BEFORE_ANY_CALL = frozenset({301, 302, 307, 308, 401, 402, 403, 404, 405, 407, 410, 415, 501})


class _Body(msgspec.Struct):
    error: Error | str
    id: msgspec.Raw = replies.NO_JSON


class _Failure(NamedTuple):
    error: Error
    has_id: bool
    is_in_array: bool


_BODY: msgspec.json.Decoder[_Body | tuple[_Body]] = msgspec.json.Decoder(_Body | tuple[_Body])


def meaning(reply: Response, by_status: Refusal) -> Refusal:
    """The meaning of a reply that `decode` does not take. Its status is often 200."""
    refusal = _by_error(reply, by_status)
    if refusal == refusals.TURNED_AWAY or reply.status in _BEFORE_ANY_CALL:
        return refusal
    if not json_rpc_replies.may_tell_of_work(reply.body):
        return refusal
    # No probe either: its calls do nothing, so it could show the limit but not what ran before it.
    trouble = Trouble.MAYBE if refusal.trouble is Trouble.PERHAPS_SIZE else refusal.trouble
    return refusal._replace(outcome=Outcome.UNKNOWN, trouble=trouble)


def _by_error(reply: Response, by_status: Refusal) -> Refusal:
    failure = _read_failure(reply)
    if failure is None:
        if arrays.is_array(reply.body) or b'"result"' in reply.body:
            # A damaged batch reply may carry the status of one call, after others have run.
            return refusals.UNEXPLAINED
        return _of_other_body(limit_errors.text_of(reply.body), by_status)
    error, text = failure.error, failure.error.text
    is_spec_form = not (failure.has_id or failure.is_in_array)
    if refused := _by_text(text, is_about_whole_call=not failure.has_id):
        return refused
    if not failure.is_in_array and (by_status.is_general or reply.status in (401, 429)):
        return by_status
    if limit_errors.follows_work(text) or error.code == _REPLY_TOO_LARGE:
        return refusals.UNEXPLAINED
    if is_spec_form and error.code in (_PARSE_ERROR, _INVALID_REQUEST):
        is_size = limit_errors.hints_at_size(text, is_about_whole_call=True)
        return refusals.TOO_MANY if is_size else Refusal(Outcome.NOT_RUN, Trouble.PART)
    if not failure.has_id and (error.code == 429 or limit_errors.proves_rate(text)):
        return refusals.PERHAPS_THROTTLED
    if is_spec_form and by_status.outcome is Outcome.NOT_RUN:
        return by_status
    if error.code == _INTERNAL_ERROR and not limit_errors.hints_at_size(text):
        return refusals.UNEXPLAINED
    return refusals.PERHAPS_TOO_MANY


def is_same_refusal(one: Response, other: Response) -> bool:
    first, second = _read_failure(one), _read_failure(other)
    if first is None or second is None:
        return limit_errors.fingerprint(one) == limit_errors.fingerprint(other)
    # Not by `data`, which may hold an id of the request.
    said = {(each.error.code, each.error.message, each.has_id) for each in (first, second)}
    return one.status == other.status and len(said) == 1


def _of_other_body(text: str, by_status: Refusal) -> Refusal:
    """For a body that is not JSON-RPC's, such as a gateway's."""
    if refused := _by_text(text, is_about_whole_call=False):
        return refused
    may_be_size = by_status == refusals.UNEXPLAINED and limit_errors.hints_at_size(text)
    return refusals.PERHAPS_TOO_MANY if may_be_size else by_status


def _by_text(text: str, *, is_about_whole_call: bool) -> Refusal | None:
    if limit_errors.proves_size(text, is_about_whole_call=is_about_whole_call):
        return refusals.TOO_MANY
    return refusals.BATCH_REFUSED if limit_errors.proves_no_batches(text) else None


def _read_failure(reply: Response) -> _Failure | None:
    is_array = arrays.is_array(reply.body)
    try:
        elements = arrays.read_elements(reply.body) if is_array else []
        if shared := json_rpc_replies.refusal_under_each_id(elements):
            return _Failure(shared, has_id=True, is_in_array=True)
        read = json_text.decode(_BODY, reply.body)
    except MalformedError:
        return None
    body = read[0] if isinstance(read, tuple) else read
    error = Error(message=body.error) if isinstance(body.error, str) else body.error
    return _Failure(error, bytes(body.id) != b"null", is_array)
