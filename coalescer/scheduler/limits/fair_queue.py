"""Whose turn it is. Credentials go round robin, so urgency counts only within one's own."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from typing import Generic, TypeVar

from coalescer.scheduler.limits.priority_queue import PriorityQueue

T = TypeVar("T")


class Flow(Generic[T]):
    """One credential's share of the queue. It lasts while anything is open for it."""

    __slots__ = ("alarm", "credential", "needed", "opened", "ready", "slotless")

    def __init__(self, credential: int) -> None:
        self.credential = credential  # its hash
        self.opened = 0
        self.needed = [0] * 8  # calls that its waiting callers will need, by urgency
        self.ready: PriorityQueue[T] = PriorityQueue()
        self.slotless: T | None = None  # the one among `ready` that needs no slot
        self.alarm = math.inf  # while its rate limit keeps it out of the rotation


class FairQueue(Generic[T]):
    """There are two rotations, so that calls which need no slot go on while all slots are busy."""

    def __init__(self) -> None:
        self._flows: dict[int, Flow[T]] = {}
        self._for_slots: OrderedDict[Flow[T], None] = OrderedDict()
        self._slotless: OrderedDict[Flow[T], None] = OrderedDict()
        self._slotless_is_next = False
        self.needed = 0  # calls, of all flows

    def __iter__(self) -> Iterator[Flow[T]]:
        return iter(self._flows.values())

    def open(self, credential: int) -> Flow[T]:
        flow = self._flows.get(credential)
        if flow is None:
            flow = self._flows[credential] = Flow(credential)
        flow.opened += 1
        return flow

    def close(self, flow: Flow[T]) -> None:
        flow.opened -= 1
        if not flow.opened:
            del self._flows[flow.credential]

    def add_needed_calls(self, flow: Flow[T], urgency: int, calls: int) -> None:
        flow.needed[urgency] += calls
        self.needed += calls

    def calls_ahead(
        self, flow: Flow[T], urgency: int, own: int, counted: int, *, of_all_flows: bool
    ) -> int:
        """How many calls will go before the last of an item's `own` calls.

        `counted` is how many of the flow's needed calls are that item's.
        """
        other_flows = len(self._flows) - 1 if of_all_flows else 0
        return self._turns_ahead(flow, urgency, own, counted, flow.opened - 1, other_flows)

    def due_calls_ahead(self, flow: Flow[T], item: T, urgency: int, own: int, counted: int) -> int:
        """The same among those that wait for nothing but a slot."""
        other_items = len(flow.ready.items) - (item in flow.ready.items) - bool(flow.slotless)
        other_flows = len(self._for_slots) - (flow in self._for_slots)
        return self._turns_ahead(flow, urgency, own, counted, other_items, other_flows)

    def _turns_ahead(
        self, flow: Flow[T], urgency: int, own: int, counted: int, items: int, flows: int
    ) -> int:
        """Each other item gets one turn for each of its own, and each other flow for its flow's."""
        turns = own + min(max(sum(flow.needed[: urgency + 1]) - counted, 0), own * items)
        return turns - 1 + min(self.needed - sum(flow.needed), turns * flows)

    def push(self, flow: Flow[T], item: T, urgency: int, *, needs_slot: bool) -> None:
        """An item that is there already keeps its place, unless its urgency has changed."""
        if item in flow.ready.items:
            if urgency == flow.ready.items[item]:
                return
            flow.ready.remove(item)
        flow.ready.push(item, urgency)
        if not needs_slot:
            flow.slotless = item
        self.resume(flow)

    def remove(self, flow: Flow[T], item: T, *, was_served: bool = False) -> None:
        if item not in flow.ready.items:
            return
        (flow.ready.serve if was_served else flow.ready.remove)(item)
        if was_served:  # the flow goes to the back
            self.suspend(flow)
            self._slotless_is_next = item is not flow.slotless
        if item is flow.slotless:
            flow.slotless = None
        self.resume(flow)

    def resume(self, flow: Flow[T]) -> None:
        """Put it in the rotations that it has work for, keeping its place if it has one."""
        has_slotless = flow.slotless is not None
        for rotation, has_work in (
            (self._for_slots, len(flow.ready.items) > has_slotless),
            (self._slotless, has_slotless),
        ):
            if has_work:
                rotation[flow] = None
            else:
                rotation.pop(flow, None)

    def suspend(self, flow: Flow[T]) -> None:
        self._for_slots.pop(flow, None)
        self._slotless.pop(flow, None)

    def peek(self, *, slot_is_free: bool) -> T | None:
        if slot_is_free and self._for_slots and not (self._slotless_is_next and self._slotless):
            return next(iter(self._for_slots)).ready.first()
        if not self._slotless:
            return None
        flow = next(iter(self._slotless))
        return flow.ready.first() if slot_is_free else flow.slotless
