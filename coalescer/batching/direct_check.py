"""The direct calls that follow a failed batch show whether batching was to blame."""

import asyncio
from dataclasses import dataclass, field

from coalescer.dialects.parts import Part
from coalescer.dialects.verdict import FOR_SIZE, Cause
from coalescer.errors import Problem
from coalescer.messages import Response

CallerKeys = tuple[int, int]  # see `quarantine.keys_of`
_ONE_PART_MAY_BE_WHY = (Cause.BAD_ITEM, Cause.NO_RESULT, *FOR_SIZE)


@dataclass(slots=True)
class DirectCheck:
    """The attempts that follow one failed batch share one of these."""

    part: Part  # any of the batch's
    cause: Cause
    reply: Response | Problem
    weight: float  # for the circuit breaker, if the batch was to blame
    awaited: int  # direct answers; none once the question is settled
    trial: asyncio.Future[bool] | None = None  # where other parts wait to know if it was
    _has_good_part: bool = False
    _bad_callers: list[CallerKeys] = field(default_factory=list)

    def blames_batch(self, status: int) -> bool:
        """Note one direct call's status, or 0 if it had no answer. True at most once."""
        if not self.awaited:
            return False
        if self.cause in _ONE_PART_MAY_BE_WHY:  # so every part must pass
            has_passed = 0 < status < 400
            self.awaited = self.awaited - 1 if has_passed else 0
        else:  # one part that fares better is enough
            has_passed = not (is_outage(status) or self.is_same_error(status))
            self.awaited = 0 if has_passed else self.awaited - 1
        if self.trial and not self.trial.done():
            self.trial.set_result(has_passed)
        return has_passed and not self.awaited

    def callers_to_blame(self, caller: CallerKeys, status: int) -> list[CallerKeys]:
        """None until some part has passed: the service may be down, and not every caller wrong."""
        self._has_good_part |= 0 < status < 400
        if status >= 400:
            self._bad_callers.append(caller)
        if not self._has_good_part:
            return []
        blamed, self._bad_callers = self._bad_callers, []
        return blamed

    def is_same_error(self, status: int) -> bool:
        return isinstance(self.reply, Response) and 300 <= status == self.reply.status


def is_outage(status: int) -> bool:
    """Whether a call fared as any call would while the service is down or throttles."""
    return status in (0, 429) or status >= 500
