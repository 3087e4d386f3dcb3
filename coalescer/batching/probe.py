"""Finding out from direct calls whether a batch was refused as such, or for one of its parts."""

from dataclasses import dataclass

from coalescer.dialects.common.refusals import Trouble
from coalescer.dialects.parts import Lane
from coalescer.messages import Response


@dataclass(slots=True)
class Probe:
    """The attempts that follow one refused batch share one of these."""

    lane: Lane
    trouble: Trouble
    reply: Response
    awaited: int  # direct answers; none once the question is settled

    def is_confirmed_by(self, status: int) -> bool:
        """Whether this direct answer proves that the batch, as such, was at fault. True once."""
        if not self.awaited:
            return False
        if self.trouble is not Trouble.PART:  # one request that fares otherwise is proof
            if status != self.reply.status:
                self.awaited = 0
            return not self.awaited
        if status >= 400:  # this is the bad part
            self.awaited = 0
            return False
        self.awaited -= 1
        return not self.awaited
