"""How a request was served: its `Coalescer-Status` header, and its labels in the metrics."""

from typing import NamedTuple

from coalescer.dialects.parts import Reason
from coalescer.telemetry.metrics import Mode


class Handling(NamedTuple):
    mode: Mode
    status: str
    line: str  # the whole header
    reason: str  # if it went direct

    @classmethod
    def of(cls, mode: Mode, status: str, reason: str = "") -> "Handling":
        return cls(mode, status, f"Coalescer-Status: {status}\r\n", reason)

    @classmethod
    def batched(cls, size: int) -> "Handling":
        return cls.of(Mode.BATCHED, f"batched; size={size}")

    @classmethod
    def rejected(cls, reason: str) -> "Handling":
        return cls.of(Mode.REJECTED, f"rejected; reason={reason}")


MERGED = Handling.of(Mode.MERGED, "merged")
LEFT_UNSENT = Handling.rejected("caller_left")
BY_ITSELF = {each: Handling.of(Mode.DIRECT, f"direct; reason={each}", each) for each in Reason}
