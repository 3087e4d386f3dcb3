"""What it means when a bulk call fails, for an API of which only the config is known."""

from coalescer.dialects.bulk import packing
from coalescer.dialects.bulk.endpoint import NAME, Endpoint
from coalescer.dialects.common import limit_errors, quoting, refusals
from coalescer.dialects.common.refusals import Refusal, Trouble
from coalescer.dialects.parts import BatchRequest
from coalescer.errors import Outcome
from coalescer.messages import Response
from coalescer.wire import json_pointer
from coalescer.wire.json_pointer import Pointer, text_of

# A server gives these before it looks at any item. After any other, some items may have run:
# Spring and Rails find out only after the handler that they must answer 406.
_BEFORE_ANY_ITEM = frozenset({301, 307, 308, 401, 405, 411, 414, 415, 431, 501})
# These come before any item too, unless the error names the item at which the server stopped.
_OVER_A_LIMIT = frozenset({413, 429})
# KServe answers 500 to one bad row, and many lookups 403 or 404 to one id.
_FOR_ONE_ITEM = frozenset({400, 403, 404, 409, 410, 412, 422, 423, 424, 451, 500})


def meaning(endpoint: Endpoint, batch: BatchRequest, reply: Response) -> Refusal:
    status, usual = reply.status, refusals.usual_meaning(reply)
    changed_nothing = 400 <= status < 500 and (endpoint.atomic or endpoint.read)
    # Some servers give the whole call the status of its worst item, after they ran the others.
    has_results = any(_holds_a_result(endpoint, each, reply.body) for each in endpoint.results)
    if has_results and not changed_nothing:
        return Refusal(Outcome.UNKNOWN, Trouble.PART if endpoint.read else Trouble.MAYBE)
    if too_many := _as_size_limit(endpoint, batch, reply):
        return too_many
    names_an_item = (usual.is_general or status in _OVER_A_LIMIT) and (
        has_results or quoting.repeats_a_word(reply.body, batch.parts)
    )
    ran_nothing = (
        changed_nothing
        or status in _BEFORE_ANY_ITEM
        or (status in _OVER_A_LIMIT and not names_an_item)
    )
    outcome = Outcome.NOT_RUN if ran_nothing else Outcome.UNKNOWN
    if usual.is_general:
        return Refusal(outcome, Trouble.UNCLEAR) if names_an_item else usual
    if status in _FOR_ONE_ITEM:
        # Only a direct call can show whose fault it was, and a write in doubt gets none.
        can_tell = endpoint.read or ran_nothing
        return Refusal(outcome, Trouble.PART if can_tell else Trouble.MAYBE)
    return Refusal(outcome, Trouble.MAYBE if usual.trouble is Trouble.SIZE else usual.trouble)


def _holds_a_result(endpoint: Endpoint, pointer: Pointer, body: bytes) -> bool:
    """Whether an error has, where the results belong, one of an item that may have run."""
    found = pointer.find(body) or b""
    results = [*(json_pointer.children(found) or {}).values()]
    is_array = found[:1] == b"["
    # At the top of the reply, an object or an array of one is most likely the error itself.
    may_be_the_error = not pointer.tokens and not (is_array and len(results) > 1)
    for result in results:
        status = endpoint.status_pointer and text_of(endpoint.status_pointer.find(result))
        if status:
            was_refused = status.startswith("4")
        elif may_be_the_error or not (is_array or endpoint.key == NAME or result[:1] == b"{"):
            continue
        else:
            was_refused = packing.reports_an_error(result) or packing.reports_a_failure(result)
        if result != b"null" and not was_refused:
            return True
    return False


def _as_size_limit(endpoint: Endpoint, batch: BatchRequest, reply: Response) -> Refusal | None:
    """If the server seems to have counted the items, and found too many."""
    items, text = sum(part.items for part in batch.parts), limit_errors.text_of(reply.body)
    names_limit = limit_errors.hints_at_item_limit(reply, items)
    if names_limit and (endpoint.read or endpoint.atomic):
        return refusals.TOO_MANY
    # "At most 10 items" may be a limit on what is stored, which a write meets half way through.
    is_of_the_call = any(map(limit_errors.hints_at_size, text.splitlines()))
    if not is_of_the_call or quoting.repeats_a_word(reply.body, batch.parts):
        return None
    if reply.status == 413:
        return refusals.TOO_MANY
    if not names_limit or limit_errors.may_name_an_item(reply.body):
        return None
    ran_nothing = limit_errors.proves_size(text)
    return refusals.TOO_MANY if ran_nothing else Refusal(Outcome.UNKNOWN, Trouble.SIZE)


def likely_cause(endpoint: Endpoint, reply: Response) -> str:
    status = reply.status
    if status < 300:
        pointers = ", ".join(f'"{pointer}"' for pointer in endpoint.results)
        cause = f"the reply has no result for each item at `results: {pointers}`"
    elif status in (404, 405, 410, 501):
        cause = "the server has no such call; check `bulk`"
    elif status in (413, 414, 431):
        cause = "the call is too large; lower `max_items` or `window.max_bytes`"
    elif status in (401, 403) or status < 400:
        cause = "the server refuses this credential, or redirects; check `bulk`"
    else:
        keys = "`join`" if endpoint.join else "`item`, `into`" + ", `body`" * bool(endpoint.body)
        cause = f"the server refuses the call; check {keys} and `max_items`"
    return f"for the endpoint '{endpoint.call}', {cause}"
