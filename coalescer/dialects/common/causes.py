"""Why a batch call failed, as far as its status and its words suggest. This is the one table."""

from collections.abc import Container

from coalescer.dialects.common import error_hints, known_errors
from coalescer.dialects.parts import BatchRequest
from coalescer.dialects.verdict import UNEXPLAINED, Cause, Verdict
from coalescer.errors import Outcome
from coalescer.messages import Response, media_type
from coalescer.wire.dates import asks_to_wait

_TOO_LARGE = (413, 414, 431)
# The statuses with which HTTP refuses a request. After any other, an envelope may have been opened.
_REFUSALS = {
    **dict.fromkeys((400, 401, 406, 411, 412, 415, 417, 421, 428, *_TOO_LARGE), Cause.UNKNOWN),
    **dict.fromkeys((301, 302, 307, 308), Cause.FORBIDDEN),  # a redirect may be to a sign-in
    **dict.fromkeys((402, 403, 407), Cause.FORBIDDEN),
    **dict.fromkeys((404, 405, 410, 501), Cause.NO_ENDPOINT),
    429: Cause.RATE_LIMITED,
}
_SMALLEST_BYTE_LIMIT = 4000  # a 413 for a smaller call is about something else


def envelope_verdict(batch: BatchRequest, reply: Response) -> Verdict:
    """For a protocol whose server checks the whole envelope before it runs a part."""
    # A damaged batch reply may carry one part's status, after other parts have run.
    is_multipart = media_type(reply.header("content-type")).startswith("multipart/")
    if is_multipart or b'"responses"' in reply.body:
        return UNEXPLAINED
    outcome = Outcome.NOT_RUN if reply.status in _REFUSALS else Outcome.UNKNOWN
    return Verdict(outcome, _cause(batch, reply))


def array_verdict(batch: BatchRequest, reply: Response, for_one_item: Container[int]) -> Verdict:
    """For a server that may stop half-way. One bad item can cause the statuses `for_one_item`."""
    cause = _cause(batch, reply)
    if cause in (Cause.UNKNOWN, Cause.FORBIDDEN, Cause.NO_ENDPOINT):
        # The single call mostly has the same URL, so these say little of the endpoint.
        cause = Cause.BAD_ITEM if reply.status in for_one_item else Cause.UNKNOWN
    is_listed = known_errors.is_listed(reply.status, reply.body[:2000].decode(errors="replace"))
    return Verdict(Outcome.NOT_RUN if is_listed else Outcome.UNKNOWN, cause)


def size_cause(batch: BatchRequest, reply: Response) -> Cause | None:
    text, call = error_hints.text_of(reply.body), batch.request
    if error_hints.item_limit(text, batch.items):
        return Cause.TOO_MANY_ITEMS
    if reply.status in _TOO_LARGE and len(call.uri) + len(call.body) >= _SMALLEST_BYTE_LIMIT:
        return Cause.TOO_MANY_BYTES
    return Cause.TOO_MANY_ITEMS if error_hints.has_too_many_items(text) else None


def is_token_invalid(reply: Response) -> bool:
    """In RFC 6750's words, which are about the token and not about anything that was asked."""
    return reply.status == 401 and 'error="invalid_token"' in (
        reply.header("www-authenticate") or ""
    )


def describe(status: int) -> str:
    """For the operator: the rest of a sentence that begins with the batch URL."""
    if is_missing(status):
        return f"is missing (status {status}); check `upstream`"
    if status in (413, 429):
        return (
            f"refuses batches of this size or at this rate (status {status}); "
            "try a lower `window.max_requests` or `window.max_bytes`"
        )
    if status == 401 or _REFUSALS.get(status) is Cause.FORBIDDEN:
        return f"does not accept the credential of these callers (status {status})"
    return f"refuses the batch or gives no readable reply (status {status})"


def is_missing(status: int) -> bool:
    return _REFUSALS.get(status) is Cause.NO_ENDPOINT


def _cause(batch: BatchRequest, reply: Response) -> Cause:
    if reply.status == 503 and asks_to_wait(reply):
        return Cause.UNAVAILABLE
    for_size = size_cause(batch, reply) if reply.status in (400, 422, *_TOO_LARGE) else None
    return for_size or _REFUSALS.get(reply.status, Cause.UNKNOWN)
