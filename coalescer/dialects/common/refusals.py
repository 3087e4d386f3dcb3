"""What an answer to a batch request means when it is not a batch reply."""

import enum
from typing import NamedTuple

from coalescer.dialects.common import limit_errors
from coalescer.errors import Outcome
from coalescer.messages import Response, media_type
from coalescer.wire.dates import asks_to_wait


class Trouble(enum.Enum):
    """What a failed batch request says about the next one."""

    NONE = enum.auto()
    MAYBE = enum.auto()  # it counts only if it keeps happening
    UNCLEAR = enum.auto()  # as MAYBE, but only if the parts fare otherwise when sent directly
    THROTTLE = enum.auto()  # as UNCLEAR, but it counts for little: most throttles pass
    PART = enum.auto()  # one bad part may have failed all; as MAYBE if all succeed directly
    SIZE = enum.auto()  # it held too many items
    PERHAPS_SIZE = enum.auto()  # as SIZE if `Dialect.size_probe` shows that; otherwise as MAYBE
    LANE = enum.auto()  # this credential cannot batch
    ENDPOINT = enum.auto()  # nobody can


class Refusal(NamedTuple):
    outcome: Outcome  # of every part
    trouble: Trouble
    # The service is turning all calls away, so a direct one would get this same reply. Nothing is
    # resent: the reply is passed on, except to a write that may have run.
    is_general: bool = False
    status: int | None = None  # if the refusal is that of every part, and not the reply's own


TURNED_AWAY = Refusal(Outcome.NOT_RUN, Trouble.NONE, is_general=True)
OVERLOADED = Refusal(Outcome.UNKNOWN, Trouble.NONE, is_general=True)
THROTTLED = Refusal(Outcome.NOT_RUN, Trouble.THROTTLE, is_general=True)  # or so it seems
PERHAPS_THROTTLED = Refusal(Outcome.NOT_RUN, Trouble.THROTTLE)
UNEXPLAINED = Refusal(Outcome.UNKNOWN, Trouble.MAYBE)
PERHAPS_THE_BATCH = Refusal(Outcome.NOT_RUN, Trouble.UNCLEAR)
BATCH_REFUSED = Refusal(Outcome.NOT_RUN, Trouble.MAYBE)
TOO_MANY = Refusal(Outcome.NOT_RUN, Trouble.SIZE)
PERHAPS_TOO_MANY = Refusal(Outcome.UNKNOWN, Trouble.PERHAPS_SIZE)
LANE_REFUSED = Refusal(Outcome.NOT_RUN, Trouble.LANE)
NO_ENDPOINT = Refusal(Outcome.NOT_RUN, Trouble.ENDPOINT)

_BY_STATUS = {
    401: PERHAPS_THE_BATCH,
    429: THROTTLED,
    **dict.fromkeys((400, 406, 411, 412, 413, 414, 415, 417, 421, 428, 431), BATCH_REFUSED),
    **dict.fromkeys((301, 302, 307, 308), LANE_REFUSED),  # a redirect may be to a sign-in
    **dict.fromkeys((402, 403, 407), LANE_REFUSED),
    **dict.fromkeys((404, 405, 410, 501), NO_ENDPOINT),
}
_WITH_RETRY_AFTER = {429: TURNED_AWAY, 503: OVERLOADED}


def usual_meaning(reply: Response) -> Refusal:
    # A damaged batch reply may carry one part's status, after other parts have run.
    is_multipart = media_type(reply.header("content-type")).startswith("multipart/")
    if is_multipart or b'"responses"' in reply.body:
        return UNEXPLAINED
    if reply.status in _WITH_RETRY_AFTER and asks_to_wait(reply):
        return _WITH_RETRY_AFTER[reply.status]
    if reply.status in (400, 413) and limit_errors.hints_at_size(limit_errors.text_of(reply.body)):
        return TOO_MANY
    return _BY_STATUS.get(reply.status, UNEXPLAINED)


def usual_cause(reply: Response) -> str:
    """The rest of a sentence that begins with the batch URL."""
    status = reply.status
    if _BY_STATUS.get(status) is NO_ENDPOINT:
        return f"is missing (status {status}); check `upstream`"
    if status in (413, 429):
        return (
            f"refuses batches of this size or at this rate (status {status}); "
            "try a lower `window.max_requests` or `window.max_bytes`"
        )
    if status == 401 or _BY_STATUS.get(status) is LANE_REFUSED:
        return f"does not accept the credential of these callers (status {status})"
    return f"refuses the batch or gives no readable reply (status {status})"
