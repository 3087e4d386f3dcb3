"""Which of a batch reply's answers may be handed out, and whether any is left."""

from collections.abc import Sequence

from coalescer.batching.failures.quoting import QuotationCheck
from coalescer.dialects.common import error_hints
from coalescer.dialects.parts import ASK_DIRECTLY, Decoded, Direct, Part, RolledBack
from coalescer.dialects.verdict import Cause, Verdict
from coalescer.errors import Outcome
from coalescer.messages import Response, without

_QUOTES_A_CALLER = "several answers would hold a text that only some of their callers sent"
_CAUSE_IF_ALL_PARTS_GET = {429: Cause.RATE_LIMITED, 503: Cause.UNAVAILABLE}


def withhold_unfit_answers(decoded: Decoded, parts: Sequence[Part]) -> None:
    """Those that would show a neighbour's text, and a read's error for being in a batch."""
    results, check = decoded.results, QuotationCheck(parts)
    for text, positions in decoded.shared_texts.items():
        if not check.withheld_from(text).isdisjoint(positions):
            decoded.complaint = _QUOTES_A_CALLER
            for position in positions:
                if isinstance(results.get(position), Response):
                    results[position] = ASK_DIRECTLY if parts[position].is_read else Outcome.UNKNOWN
    private_headers = check.quoting_headers(decoded.shared_headers)
    for position, answer in results.items():
        if type(answer) is not Response:
            continue
        if private_headers:
            answer.headers = without(answer.headers, private_headers)
        if answer.status >= 400 and error_hints.forbids_batching(error_hints.text_of(answer.body)):
            decoded.not_batchable.append(position)
            if parts[position].is_read and not parts[position].step:
                results[position] = ASK_DIRECTLY


def verdict_if_all_failed(decoded: Decoded, status: int, parts: Sequence[Part]) -> Verdict | None:
    results = decoded.results.values()
    if cause := _CAUSE_IF_ALL_PARTS_GET.get(status):
        statuses = [each.status for each in results if isinstance(each, Response)]
        if statuses == [status] * len(parts):
            return Verdict(Outcome.UNKNOWN, cause)
    has_answers = any(isinstance(each, Response | RolledBack) for each in results)
    return None if has_answers or decoded.follow or decoded.not_batchable else decoded.rest


def own_results(decoded: Decoded, parts: Sequence[Part]) -> dict[int, Response | Direct]:
    """What the reply says of single parts. A group's step cannot be asked for directly."""
    return {
        position: result
        for position, result in decoded.results.items()
        if isinstance(result, Response) or (isinstance(result, Direct) and not parts[0].step)
    }
