"""What the scheduler gives out."""

import msgspec

from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.window import Entry, QuotaKey, SendMode, Window


class Permit(msgspec.Struct, eq=False):
    """It allows one upstream call, and holds that call's slot and quotas until it is released."""

    window: Window | None  # None if no limit applies to the call
    started: float
    quotas: tuple[QuotaKey, ...] = ()
    was_answered: bool = False  # in a way that shows how fast the upstream is
    was_throttled: bool = False
    is_released: bool = False
    cost: int = 1  # what it counts for against the rate limit

    @property
    def holds_a_place(self) -> bool:
        """Whether it has a slot or a quota, which others may be waiting for."""
        return bool(self.quotas or (self.window and self.window.mode is not SendMode.DIRECT))


class Batch(Permit, kw_only=True):
    """The permit for entries that have left a window together."""

    window: Window
    entries: list[Entry]
    callers: int
    reason: FlushReason
    hold: Hold | None
    calls_ahead: int  # of its window, that were at work when it left
    lag: float  # seconds since the last of those left
