"""The direct calls that follow a failed batch. They show whether batching was to blame."""

import asyncio
from dataclasses import dataclass, field

from coalescer.dialects.parts import Part
from coalescer.dialects.verdict import FOR_SIZE, Cause
from coalescer.errors import Problem
from coalescer.messages import Response

_ONE_PART_MAY_BE_WHY = (Cause.BAD_ITEM, Cause.NO_RESULT, *FOR_SIZE)


@dataclass(slots=True)
class Control:
    """The attempts that follow one failed batch share one of these."""

    part: Part  # any of the batch's
    cause: Cause
    reply: Response | Problem
    failures: float  # for the circuit breaker, if the batch was to blame
    awaited: int  # direct answers; none once the question is settled
    blames_batch: asyncio.Future[bool] | None = None  # if others wait to know
    has_good_part: bool = False
    bad_callers: list[tuple[int, int]] = field(default_factory=list)  # by `quarantine.keys_of`

    def note(self, status: int) -> bool:
        """Whether this direct call shows that the batch was to blame. True at most once.

        `status` is 0 if the call had no answer.
        """
        if not self.awaited:
            return False
        if self.cause in _ONE_PART_MAY_BE_WHY:  # so every part must pass
            has_passed = 0 < status < 400
            self.awaited = self.awaited - 1 if has_passed else 0
        else:  # one part that fares better is enough
            has_passed = not (is_outage(status) or self.is_same_error(status))
            self.awaited = 0 if has_passed else self.awaited - 1
        if self.blames_batch and not (self.awaited or self.blames_batch.done()):
            self.blames_batch.set_result(has_passed)
        return has_passed and not self.awaited

    def is_same_error(self, status: int) -> bool:
        return isinstance(self.reply, Response) and 300 <= status == self.reply.status


def is_outage(status: int) -> bool:
    """Whether a call fared as any call would while the service is down or throttles."""
    return status in (0, 429) or status >= 500
