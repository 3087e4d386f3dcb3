"""A queue in which the most urgent go first, and the least urgent still move."""

import itertools
from collections import OrderedDict
from typing import Generic, TypeVar

T = TypeVar("T")

# After so many have gone ahead of the oldest, it is that one's turn.
_MOST_JUMPS = 7


class PriorityQueue(Generic[T]):
    """First in, first out while all items have one urgency. Otherwise `_ranks` orders them."""

    __slots__ = ("_jumps", "_ranks", "_urgency", "items")

    def __init__(self) -> None:
        self.items: OrderedDict[T, int] = OrderedDict()  # with their urgency, the oldest first
        self._urgency = 0  # of them all, while there are no `_ranks`
        self._ranks: dict[int, OrderedDict[T, int]] = {}
        self._jumps = 0

    @property
    def urgency(self) -> int:
        return min(self._ranks) if self._ranks else self._urgency

    @property
    def is_ranked(self) -> bool:
        return len(self._ranks) > 1

    def count_up_to(self, urgency: int) -> int:
        """How many are at least so urgent."""
        if not self._ranks:
            return len(self.items) if self._urgency <= urgency else 0
        return sum(len(rank) for each, rank in self._ranks.items() if each <= urgency)

    def in_order(self, most: int) -> list[T]:
        """At least those that `pop_many` would take."""
        queues = [*(self._ranks[each] for each in sorted(self._ranks)), self.items]
        return [*dict.fromkeys(item for queue in queues for item in itertools.islice(queue, most))]

    def last(self) -> T:
        return next(reversed(self._ranks[max(self._ranks)] if self._ranks else self.items))

    def oldest(self) -> T:
        return next(iter(self.items))

    def first(self) -> T:
        if self._ranks and self._jumps < _MOST_JUMPS:
            return next(iter(self._ranks[min(self._ranks)]))
        return self.oldest()

    def push(self, item: T, urgency: int) -> None:
        if not self._ranks:
            if urgency == self._urgency or not self.items:
                self.items[item] = self._urgency = urgency
                return
            self._ranks[self._urgency] = self.items.copy()
        self.items[item] = self._ranks.setdefault(urgency, OrderedDict())[item] = urgency

    def promote(self, item: T, urgency: int) -> None:
        """It keeps its age."""
        if not self._ranks:
            self._ranks[self._urgency] = self.items.copy()
        self._unrank(item, self.items[item])
        self.items[item] = self._ranks.setdefault(urgency, OrderedDict())[item] = urgency

    def pop(self) -> T:
        self.serve(item := self.first())
        return item

    def pop_many(self, most: int) -> list[T]:
        if self._ranks:
            return [self.pop() for _ in range(min(most, len(self.items)))]
        first = list(itertools.islice(self.items, most))
        for item in first:
            del self.items[item]
        return first

    def serve(self, item: T) -> None:
        """Remove an item because it has had its turn."""
        self._jumps = 0 if item is self.oldest() else min(self._jumps + 1, _MOST_JUMPS)
        self.remove(item)

    def remove(self, item: T) -> None:
        urgency = self.items.pop(item)
        if self._ranks:
            self._unrank(item, urgency)

    def _unrank(self, item: T, urgency: int) -> None:
        del self._ranks[urgency][item]
        if not self._ranks[urgency]:
            del self._ranks[urgency]
