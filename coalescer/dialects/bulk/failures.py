"""What it means when a bulk call fails, for an API of which only the config is known."""

from coalescer.dialects.bulk import packing
from coalescer.dialects.bulk.endpoint import NAME, Endpoint
from coalescer.dialects.common import causes, error_hints
from coalescer.dialects.parts import BatchRequest
from coalescer.dialects.verdict import UNAUTHORIZED, UNEXPLAINED, Cause, Probe, Verdict
from coalescer.errors import Outcome
from coalescer.messages import Request, Response, without
from coalescer.wire import json_pointer
from coalescer.wire.json_pointer import Pointer, text_of


def verdict(
    endpoint: Endpoint, batch: BatchRequest, reply: Response, by_status: Verdict
) -> Verdict:
    is_atomic = endpoint.atomic and 400 <= reply.status < 500
    outcome = Outcome.NOT_RUN if is_atomic else by_status.outcome
    if any(_holds_a_result(endpoint, each, reply.body) for each in endpoint.results):
        # Some servers give the whole call the status of its worst item, after they ran the others.
        return Verdict(outcome, Cause.BAD_ITEM)
    if endpoint.read or outcome is Outcome.NOT_RUN:
        return Verdict(outcome, by_status.cause)
    if error_hints.reports_partial_progress(reply.body, batch.items):
        return Verdict(outcome, Cause.BAD_ITEM) if reply.status < 500 else UNEXPLAINED
    return UNAUTHORIZED if causes.is_token_invalid(reply) else by_status


def probe(batch: BatchRequest) -> Probe:
    """Whether a 401 is for any call, as a gateway's is.

    It asks with a GET. A bulk call with no items is not sure to do nothing: some servers take an
    empty list of ids for all of them.
    """
    lane = batch.parts[0].lane
    answer = yield Request("GET", lane.endpoint, without([*lane.headers], ("content-type",)))
    return UNAUTHORIZED if answer.status == 401 else UNEXPLAINED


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


def likely_cause(endpoint: Endpoint, reply: Response) -> str:
    status = reply.status
    if status < 300:
        pointers = ", ".join(f'"{pointer}"' for pointer in endpoint.results)
        cause = f"the reply has no result for each item at `results: {pointers}`"
    elif causes.is_missing(status):
        cause = "the server has no such call; check `bulk`"
    elif status in (413, 414, 431):
        cause = "the call is too large; lower `max_items` or `window.max_bytes`"
    elif status in (401, 403) or status < 400:
        cause = "the server refuses this credential, or redirects; check `bulk`"
    else:
        keys = "`join`" if endpoint.join else "`item`, `into`" + ", `body`" * bool(endpoint.body)
        cause = f"the server refuses the call; check {keys} and `max_items`"
    return f"for the endpoint '{endpoint.call}', {cause}"
