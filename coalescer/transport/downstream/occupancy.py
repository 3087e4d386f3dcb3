"""What is open on all ports together. The bounds count on this, and the gauges only read it."""

from dataclasses import dataclass, field
from typing import Protocol

from coalescer.config.settings import Limits
from coalescer.errors import Problem
from coalescer.transport import descriptors


class Refused(Protocol):
    def refuse_now(self) -> None: ...


@dataclass(slots=True)
class Occupancy:
    connections: int = 0  # against `limits.max_connections`
    tunnels: int = 0  # against `forward.max_tunnels`
    refused: set[Refused] = field(default_factory=set)  # connections that wait for their 503

    def refusal(self, limits: Limits) -> Problem | None:
        """What a new caller is to be told, if there is no room for it."""
        shares = descriptors.shares()
        if self.connections >= limits.max_connections:
            detail = f"{limits.max_connections} are open (`max_connections`)."
        elif self.connections + self.tunnels >= shares.callers:
            detail = (
                f"The limit of {shares.limit} open files (`ulimit -n`) "
                f"leaves room for {shares.callers} callers."
            )
        else:
            return None
        return Problem("too_many_connections", detail)

    def make_room(self, limits: Limits) -> bool:
        """Whether a new caller can be accepted now, if only to be refused. If not, it soon can."""
        if len(self.refused) < descriptors.shares().spare or not self.refusal(limits):
            return True
        for connection in list(self.refused):
            connection.refuse_now()
        return False
