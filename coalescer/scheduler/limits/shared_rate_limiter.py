"""A rate limit whose count is in a store that all replicas share.

Each call is booked there first. The store enters it in the fleet's log at the soonest time that the
limit allows, and answers with that time and a sample of the log. The sample stands in for the
log of a lone process, so windows fill and calls are spread out by the same rules.

While the store is down, the process counts by itself against its last share of the limit.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from coalescer.scheduler.limits.rate_limiter import RateLimiter
from coalescer.schema.values import Rate

_MOST_GRACE_SECONDS = 1.0
_numbers = itertools.count()  # of this process's entries in the store


class Request(NamedTuple):
    """What the store is asked. Times are in seconds, since the two clocks differ."""

    key: int
    size: int
    period: float
    entries: Sequence[int] = ()  # to book, as many as are free at once
    fewest: int = 0  # of those
    gap: float = 0  # to keep after the fleet's last call
    longest_wait: float = 0  # beyond this, nothing is booked
    unbooked: Sequence[tuple[int, float]] = ()  # entries that were sent with no booking, and ages
    unused: Sequence[int] = ()  # entries to take out
    tells_others: bool = False  # that their samples are out of date


class Answer(NamedTuple):
    booked: int
    wait: float
    used: int  # by the fleet
    sample: Sequence[float]  # times in the log from now, at even steps from its first to its last


class Store(Protocol):
    is_up: bool
    trouble: str  # in words, while it is down
    replicas: int

    def send(self, request: Request, limiter: "SharedRateLimiter") -> None:
        """The limiter gets `note_answer`, or else `count_alone`."""

    def share_pause(self, key: int, seconds: float) -> None: ...


class _SampledLog:
    """A log of `length` times, of which those between the samples are interpolated."""

    def __init__(self, length: int, sample: Sequence[float]) -> None:
        self._length, self._sample, self._first = length, sample, 0

    def __len__(self) -> int:
        return self._length - self._first

    def __getitem__(self, index: int) -> float:
        place = index + (self._length if index < 0 else self._first)
        step, rest = divmod(place * (len(self._sample) - 1), max(self._length - 1, 1))
        time = self._sample[step]
        return time + (self._sample[step + 1] - time) * rest / (self._length - 1) if rest else time

    def popleft(self) -> None:
        self._first += 1


class SharedRateLimiter(RateLimiter):
    def __init__(self, rate: Rate, key: int, store: Store) -> None:
        self._key, self._store = key, store
        self._own: deque[tuple[float, int]] = deque()  # this process's calls, and their entries
        self._share = 0.0  # of the fleet's calls, once the store has answered
        self._asked: Request | None = None
        self._booked: list[int] = []
        self._booked_for = self._full_until = -math.inf
        self._lapses = 0  # of bookings, in a row
        self._unused: list[int] = []
        super().__init__(rate)

    def change_rate(self, rate: Rate) -> None:
        self._rate, self._full_until = rate, -math.inf
        self._own = deque(self._own, rate.calls)
        self._sent = deque(time for time, _ in self._own)
        calls = rate.calls
        if not self._store.is_up:
            calls = max(math.floor(calls * (self._share or 1 / self._store.replicas)), 1)
        super().change_rate(Rate(calls, rate.seconds))

    def count_alone(self) -> None:
        self._asked = None
        self._cancel_booking()
        self.change_rate(self._rate)

    def rejoin(self, now: float) -> None:
        """Enter all its recent calls again, as the store may have lost them."""
        self.change_rate(self._rate)
        if recent := [(entry, now - time) for time, entry in self._recent(now)]:
            self._send(Request(self._key, self._size, self._period, unbooked=recent))

    def forget_sample(self) -> None:
        self._cancel_booking()
        self.change_rate(self._rate)

    def is_idle(self, now: float) -> bool:
        return not (self._asked or self.used(now) or self._recent(now))

    def book(self, now: float, fewest: int, most: int, gap: float, longest_wait: float) -> float:
        if not self._store.is_up:
            return now
        # A call that left much later than it was booked for would age out of the log too soon.
        grace = min(self.margin / 2 * 2**self._lapses, _MOST_GRACE_SECONDS)
        if self._booked and now > self._booked_for + grace:
            self._lapses = min(self._lapses + 1, 8)
            self._cancel_booking()
        if len(self._booked) >= fewest:
            return self._booked_for
        if self._full_until > now:
            return self._full_until
        if not self._asked:
            self._cancel_booking()
            entries = [next(_numbers) for _ in range(max(min(most, self._size), fewest))]
            self._asked = Request(
                self._key, self._size, self._period, entries, fewest, gap, longest_wait
            )
            self._send(self._asked)
        return math.inf

    def note_answer(self, request: Request, answer: Answer, now: float) -> None:
        self._sent = _SampledLog(answer.used, [now + offset for offset in answer.sample])
        own = len(self._recent(now)) + answer.booked
        # Each replica counts for one call more, so that an idle one has a share too.
        self._share = min((own + 1) / (answer.used + self._store.replicas), 1)
        if self._asked and request.entries is self._asked.entries:
            self._asked, self._booked = None, [*request.entries[: answer.booked]]
            self._booked_for = now + answer.wait
            self._full_until = -math.inf if answer.booked else self._booked_for

    def spend(self, now: float, count: int = 1) -> None:
        if not self._store.is_up:
            super().spend(now, count)
            self._booked = [next(_numbers) for _ in range(min(count, self._rate.calls))]
        self._own.extend((now, entry) for entry in self._booked[:count])
        del self._booked[:count]
        self._lapses = 0

    def give_back(self, sent: float, count: int) -> None:
        for call in [call for call in self._own if call[0] == sent][:count]:
            self._own.remove(call)
            self._unused.append(call[1])
        self.change_rate(self._rate)
        if self._store.is_up:
            self._send(Request(self._key, self._size, self._period, tells_others=True))

    def free(self, now: float) -> int:
        return len(self._booked) if self._store.is_up else super().free(now)

    def last_call(self) -> float:
        return -math.inf if self._booked else super().last_call()  # a booking has had its wait

    def free_at(self, now: float, ahead: int = 0, start: float = -math.inf) -> float:
        if ahead < len(self._booked):
            return max(self._booked_for, now, start)
        return super().free_at(now, ahead - len(self._booked), max(start, self._full_until))

    def spread(self, now: float) -> tuple[float, float]:
        last, interval = super().spread(now)
        return self._booked_for - interval if self._booked else last, interval

    def _recent(self, now: float) -> deque[tuple[float, int]]:
        while self._own and self._own[0][0] + self._period <= now:
            self._own.popleft()
        return self._own

    def _cancel_booking(self) -> None:
        self._unused = (self._unused + self._booked)[-self._rate.calls :]
        self._booked = []

    def _send(self, request: Request) -> None:
        unused, self._unused = self._unused, []
        self._store.send(request._replace(unused=unused), self)
