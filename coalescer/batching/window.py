"""A window holds callers that may leave together. A batch is those that did."""

import enum
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

import msgspec

from coalescer.batching.caller import Caller
from coalescer.batching.line import Line
from coalescer.dialects.parts import Lane

if TYPE_CHECKING:
    from coalescer.batching.accounts import Account
    from coalescer.batching.pace import Pace


class FlushReason(enum.StrEnum):
    FULL = "max_requests"
    BYTES = "max_bytes"
    WAITED = "max_wait"
    TARGET_LATENCY = "target_latency"
    QUOTA = "quota"
    IDLE = "idle"
    SPARSE = "sparse"
    QUIET = "quiet"
    GROUP = "group"
    SPLIT = "split"
    DRAIN = "drain"


class Hold(enum.StrEnum):
    """What kept a batch past its window's own time."""

    SLOT = "slot"
    RATE_LIMIT = "rate_limit"
    PACE = "pace"
    THROTTLED = "throttled"
    QUOTA = "quota"
    BUSY = "busy"
    MEMORY = "memory"  # this one holds the reply


class Kind(enum.Enum):
    OPEN = enum.auto()  # waits for company
    COHORT = enum.auto()  # some of a spoiled batch, to be tried again by themselves
    GROUP = enum.auto()  # whole groups, one to a call
    RESEND = enum.auto()  # one request to a call
    DIRECT = enum.auto()  # the same, but it takes no slot


class Window(msgspec.Struct, eq=False):
    """It lasts while it has callers, waiting or in flight. Batches are cut from it as they leave,
    so one that has to wait goes on filling, and an urgent caller can go to its front.
    """

    key: Hashable
    lane: Lane
    kind: Kind
    account: "Account"
    pace: "Pace"
    is_apart: bool = False  # it is for one slow shape
    line: Line[Caller] = msgspec.field(default_factory=Line)
    reads: dict[Hashable, Caller] = msgspec.field(default_factory=dict)  # leads by merge key
    waiting: int = 0  # callers: those in the line, with a lead, or waiting for a quota
    in_flight: int = 0  # batches
    size: int = 0
    items: int = 0
    most_items: float = math.inf  # the least of its parts' caps
    most_bytes: float = math.inf
    calls: int = 0  # that its budget owes for it
    due: float = math.inf
    reason: FlushReason = FlushReason.WAITED
    is_ripe: bool = False  # `reason` stands, even if callers leave
    hold: Hold | None = None
    ready_since: float = math.inf  # while it is in its account's line
    alarm: float = math.inf

    def enter(self, caller: Caller) -> None:
        part = caller.part
        self.line.push(caller, caller.urgency)
        self.size += caller.size
        self.items += part.items
        if part.most_items or part.most_bytes:
            self.most_items = min(self.most_items, part.most_items or math.inf)
            self.most_bytes = min(self.most_bytes, part.most_bytes or math.inf)

    def withdraw(self, caller: Caller) -> None:
        self.line.remove(caller)
        self.size -= caller.size
        self.items -= caller.part.items
        if not self.line.items:
            self._start_afresh()

    def ripen(self, reason: FlushReason, hold: Hold | None = None) -> None:
        if self.line.items and not self.is_ripe:
            self.is_ripe, self.reason, self.hold = True, reason, hold or self.hold

    def is_full(self, room: int, max_bytes: int) -> FlushReason | None:
        if self.size > max_bytes or self.size > self.most_bytes:
            return FlushReason.BYTES
        if len(self.line.items) >= room or self.items >= self.most_items:
            return FlushReason.FULL
        return None

    def calls_needed(self, room: int, max_bytes: int, most_items: float = math.inf) -> int:
        by_size = self.size / min(max_bytes, self.most_bytes) if room > 1 else 0
        return math.ceil(
            max(len(self.line.items) / room, by_size, self.items / min(self.most_items, most_items))
        )

    def cut(self, room: int, max_bytes: int, most_items: float) -> list[Caller]:
        """Take out the callers of one batch."""
        line = self.line
        if self.size <= min(max_bytes, self.most_bytes) and self.items <= min(
            most_items, self.most_items
        ):
            leads = line.pop_many(room)
        else:
            leads = self._cut_within_caps(room, max_bytes, most_items)
        for lead in leads:
            self.size -= lead.size
            self.items -= lead.part.items
        self.is_ripe, self.hold = False, self.hold if line.items else None
        if not line.items:
            self._start_afresh()
        return leads

    def _cut_within_caps(self, room: int, most_bytes: float, most_items: float) -> list[Caller]:
        leads: list[Caller] = []
        size = items = 0
        while self.line.items and len(leads) < room:
            caller = self.line.first()
            size, most_bytes = (
                size + caller.size,
                min(most_bytes, caller.part.most_bytes or math.inf),
            )
            items += caller.part.items
            most_items = min(most_items, caller.part.most_items or math.inf)
            if leads and (size > most_bytes or items > most_items):
                break
            leads.append(self.line.pop())
        return leads

    def _start_afresh(self) -> None:
        self.is_ripe, self.hold = False, None
        self.most_items = self.most_bytes = math.inf


class Batch(msgspec.Struct, eq=False):
    """One upstream call. It holds its slot and its quotas until it is finished."""

    window: Window
    leads: list[Caller]
    reason: FlushReason
    hold: Hold | None
    started: float
    callers: int = 0
    quotas: list[Hashable] = msgspec.field(default_factory=list)
