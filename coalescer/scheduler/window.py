"""A window holds the entries that may leave together."""

import enum
import math
from collections.abc import Hashable
from typing import NamedTuple

import msgspec

from coalescer.dialects.parts import Lane, Part
from coalescer.scheduler.estimators.burst_detector import BurstDetector
from coalescer.scheduler.estimators.closed_loop_detector import ClosedLoopDetector
from coalescer.scheduler.estimators.concurrency_detector import ConcurrencyDetector
from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.limits.fair_queue import Flow
from coalescer.scheduler.limits.priority_queue import PriorityQueue


class SendMode(enum.IntEnum):
    """Each mode has windows of its own."""

    BATCH = enum.auto()  # waits for others of its lane
    SPLIT = enum.auto()  # some of a failed batch, to be tried again by themselves
    GROUP = enum.auto()  # one whole group to a call
    ALONE = enum.auto()  # one request to a call, though it could have been batched
    DIRECT = enum.auto()  # one request that never could. It has no lane, and takes no slot.


MODES_THAT_BATCH = frozenset({SendMode.BATCH, SendMode.SPLIT})


class QuotaKey(NamedTuple):
    resource: Hashable  # see `Dialect.quota_of`
    credential: int | None


class Waiter(msgspec.Struct, eq=False):
    """One caller, as far as the scheduler knows it."""

    part: Part
    size: int  # of its part in a batch request
    urgency: int
    deadline: float
    arrived: float = 0.0
    entry: "Entry | None" = None  # until it is sent


class Entry(msgspec.Struct, eq=False):
    """One place in a window: a part and all who wait for it, or all the steps of a group."""

    window: "Window"
    waiters: list[Waiter]
    part: Part  # the first waiter's, which stays if that one leaves
    size: int
    urgency: int  # the highest that any waiter had
    deadline: float  # the soonest
    arrived: float
    quotas: tuple[QuotaKey, ...] = ()
    acquired: int = 0  # how many of `quotas` it holds
    needs_call: bool = False  # it is counted among the calls that its flow will need

    @property
    def items(self) -> int:
        return len(self.waiters) if self.window.mode is SendMode.GROUP else self.part.items


class Window(msgspec.Struct, eq=False):
    """It lasts while it has callers, waiting or in flight.

    Batches are cut from it as they leave. So one that has to wait goes on filling, and an urgent
    caller can go to its front.
    """

    key: Hashable
    lane: Lane
    mode: SendMode
    flow: "Flow[Window]"
    bursts: BurstDetector
    closed_loop: ClosedLoopDetector
    concurrency: ConcurrencyDetector | None = None  # once a call has had use for it
    is_apart: bool = False  # it is for one slow shape
    entries: PriorityQueue[Entry] = msgspec.field(default_factory=PriorityQueue)
    reads: dict[Hashable, Entry] = msgspec.field(default_factory=dict)  # by merge key
    waiting: int = 0  # waiters, with those that still wait for a quota
    in_flight: int = 0  # calls
    last_call: float = -math.inf
    size: int = 0
    items: int = 0
    most_items: float = math.inf  # the least of its parts' caps
    most_bytes: float = math.inf
    soonest_deadline: float = math.inf  # may be that of an entry that has left
    needed_calls: int = 0  # its entries that have `needs_call`
    is_marked_due: bool = False  # it is done with filling, even if callers leave
    reason: FlushReason = FlushReason.WAITED
    hold: Hold | None = None  # what kept it from being due
    blocked_by: Hold | None = None  # what kept it from its permit once it was due
    alarm: float = math.inf

    def enter(self, entry: Entry) -> None:
        part = entry.part
        self.entries.push(entry, entry.urgency)
        self.size += entry.size
        self.items += part.items
        if entry.deadline < self.soonest_deadline:
            self.soonest_deadline = entry.deadline
        if part.most_items or part.most_bytes:
            self.most_items = min(self.most_items, part.most_items or math.inf)
            self.most_bytes = min(self.most_bytes, part.most_bytes or math.inf)

    def withdraw(self, entry: Entry) -> None:
        self.entries.remove(entry)
        self.size -= entry.size
        self.items -= entry.part.items
        if not self.entries.items:
            self._start_afresh()

    def mark_due(self, reason: FlushReason, hold: Hold | None = None) -> None:
        if self.entries.items and not self.is_marked_due:
            self.is_marked_due, self.reason, self.hold = True, reason, hold or self.hold

    def items_of_next(self, room: int) -> int:
        return sum(entry.items for entry in self.entries.in_order(room)[:room])

    def note_deadlines(self) -> None:
        deadlines = (entry.deadline for entry in self.entries.items)
        self.soonest_deadline = min(deadlines, default=math.inf)

    def load(self, room: int, max_bytes: float, most_items: float = math.inf) -> float:
        """How many calls its entries would fill."""
        by_size = self.size / min(max_bytes, self.most_bytes) if room > 1 else 0
        by_items = self.items / min(most_items, self.most_items)
        return max(len(self.entries.items) / room, by_size, by_items)

    def cut(self, room: int, max_bytes: float, most_items: float) -> list[Entry]:
        """Take out the entries of one batch."""
        fits = self.size <= min(max_bytes, self.most_bytes)
        if fits and self.items <= min(most_items, self.most_items):
            taken = self.entries.pop_many(room)
        else:
            taken = self._cut_within_caps(room, max_bytes, most_items)
        for entry in taken:
            self.size -= entry.size
            self.items -= entry.part.items
        self.is_marked_due = False
        if not self.entries.items:
            self._start_afresh()
        return taken

    def _cut_within_caps(self, room: int, most_bytes: float, most_items: float) -> list[Entry]:
        taken: list[Entry] = []
        size = items = 0
        while self.entries.items and len(taken) < room:
            entry = self.entries.first()
            size, items = size + entry.size, items + entry.part.items
            most_bytes = min(most_bytes, entry.part.most_bytes or math.inf)
            most_items = min(most_items, entry.part.most_items or math.inf)
            if taken and (size > most_bytes or items > most_items):
                break
            taken.append(self.entries.pop())
        return taken

    def _start_afresh(self) -> None:
        self.is_marked_due, self.hold, self.blocked_by = False, None, None
        self.most_items = self.most_bytes = self.soonest_deadline = math.inf
