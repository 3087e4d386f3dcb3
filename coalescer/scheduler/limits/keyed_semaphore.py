"""A semaphore for each thing that a service lets only a few requests work on, such as a mailbox.

An entry joins its window only when it holds its places, so those that wait hold up nobody else.
"""

from collections.abc import Hashable, Iterator
from typing import Generic, Protocol, TypeVar

from coalescer.scheduler.limits.priority_queue import PriorityQueue


class Holder(Protocol):
    urgency: int
    acquired: int  # how many of its keys it holds

    @property
    def quotas(self) -> tuple[Hashable, ...]:
        """The keys that it needs, in an order that all holders share."""


T = TypeVar("T", bound=Holder)


class _Semaphore(Generic[T]):
    __slots__ = ("in_flight", "unsent", "waiting")

    def __init__(self) -> None:
        self.in_flight = 0
        self.unsent: list[T] = []  # holders that are still in their windows
        self.waiting: PriorityQueue[T] = PriorityQueue()


class KeyedSemaphore(Generic[T]):
    def __init__(self, places: int) -> None:
        self._places = places
        self._by_key: dict[Hashable, _Semaphore[T]] = {}

    def acquire(self, holder: T) -> bool:
        """False if it must wait. All take their keys in one order, so there is no deadlock."""
        for key in holder.quotas[holder.acquired :]:
            semaphore = self._by_key.get(key) or self._by_key.setdefault(key, _Semaphore())
            if semaphore.in_flight + len(semaphore.unsent) >= self._places:
                semaphore.waiting.push(holder, holder.urgency)
                return False
            semaphore.unsent.append(holder)
            holder.acquired += 1
        return True

    def ahead_of(self, holder: T) -> list[T]:
        """The unsent holders of the key that `holder` waits for."""
        return self._by_key[holder.quotas[holder.acquired]].unsent

    def rounds_ahead_of(self, holder: T) -> int:
        """How often all places must be filled by those unsent, before its newest waiter has one."""
        if holder.acquired == len(holder.quotas):
            return 0
        semaphore = self._by_key[holder.quotas[holder.acquired]]
        ahead = len(semaphore.unsent) + semaphore.waiting.count_up_to(holder.urgency) - 1
        return ahead // self._places

    def promote(self, holder: T) -> None:
        """Call when its urgency has risen."""
        if holder.acquired < len(holder.quotas):
            self._by_key[holder.quotas[holder.acquired]].waiting.promote(holder, holder.urgency)

    def mark_sent(self, holder: T) -> None:
        for key in holder.quotas:
            self._by_key[key].unsent.remove(holder)
            self._by_key[key].in_flight += 1

    def acquire_if_unused(self, key: Hashable) -> bool:
        """Take a place, as for a request that has been sent."""
        if key in self._by_key:
            return False
        self._by_key.setdefault(key, _Semaphore()).in_flight = 1
        return True

    def release(self, key: Hashable) -> Iterator[T]:
        """Give back a sent request's place. Yields the holder that now has all it needs."""
        self._by_key[key].in_flight -= 1
        return self._pass_on(key)

    def cancel(self, holder: T) -> Iterator[T]:
        """The same for all the places of a holder that will not be sent."""
        if holder.acquired < len(holder.quotas):
            self._by_key[holder.quotas[holder.acquired]].waiting.remove(holder)
        for key in holder.quotas[: holder.acquired]:
            self._by_key[key].unsent.remove(holder)
            yield from self._pass_on(key)

    def _pass_on(self, key: Hashable) -> Iterator[T]:
        semaphore = self._by_key[key]
        if semaphore.waiting.items:
            if self.acquire(holder := semaphore.waiting.pop()):
                yield holder
        elif not (semaphore.in_flight or semaphore.unsent):
            del self._by_key[key]
