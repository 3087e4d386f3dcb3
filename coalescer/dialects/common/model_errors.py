"""What it means when a model server fails a call that joins several callers' inputs."""

from collections.abc import Iterable

from coalescer.dialects.common import limit_errors, quoting, refusals
from coalescer.dialects.common.refusals import Refusal, Trouble
from coalescer.dialects.parts import BatchRequest
from coalescer.errors import Outcome
from coalescer.messages import Response

# How servers refuse a call for one input: OpenAI and Triton 400, TEI 413, FastAPI 422, llama.cpp
# and KServe 500. A 200 is unreadable if one result holds a NaN.
_BAD_INPUT_STATUSES = frozenset({200, 400, 413, 422, 500})


def meaning(batch: BatchRequest, reply: Response, inputs: Iterable[bytes]) -> Refusal:
    """Each of `inputs` is JSON strings, or lists of numbers, that no neighbour may see."""
    if reply.status in _BAD_INPUT_STATUSES:
        if limit_errors.hints_at_item_limit(reply, sum(part.items for part in batch.parts)):
            return refusals.TOO_MANY
        return Refusal(Outcome.UNKNOWN, Trouble.PART)
    usual = refusals.usual_meaning(reply)
    # Single calls have the same URL. A 403 or a 404 is most often about the lane's model.
    if usual.trouble in (Trouble.LANE, Trouble.ENDPOINT):
        return refusals.PERHAPS_THE_BATCH
    # Gateways add the start of a request to their errors, even to a 429.
    if usual.is_general and any(quoting.quotes_an_element(reply.body, each) for each in inputs):
        return Refusal(usual.outcome, Trouble.NONE)
    return usual
