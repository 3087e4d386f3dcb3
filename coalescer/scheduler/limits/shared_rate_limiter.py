"""A rate limit whose count is in a store that all replicas share.

Each call is booked there first. The store enters it in the fleet's log at the soonest time that the
limit allows, and answers with that time and a sample of the log. The sample stands in for the
log of a lone process, so windows fill and calls are spread out by the same rules.

While the store is down, the process counts by itself against its share of the limit: the share of
the fleet's calls in the last period that were its own.
"""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from coalescer.scheduler.limits.rate_limiter import RateLimiter
from coalescer.schema.values import Rate

_MOST_GRACE_SECONDS, _MOST_LAPSES = 1.0, 8
_MOST_BOOKED = 2048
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

    @property
    def round_trip(self) -> float:
        """The longest of late, in seconds."""

    def send(self, request: Request, limiter: "SharedRateLimiter") -> None:
        """The limiter gets `note_answer` and later `return_lapsed`, or else `count_alone`."""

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
        self._fleet_used, self._heard_at = 0, -math.inf
        self._share = 1 / store.replicas  # for while the store is down
        self._asked: Request | None = None
        self._booked: list[int] = []
        self._booked_for = -math.inf
        self._refused, self._refused_until = 0, -math.inf  # a count that the store could not book
        self._lapses = 0  # of bookings, in a row
        self._unused: list[int] = []
        super().__init__(rate)

    def change_rate(self, rate: Rate) -> None:
        self._rate, self._refused_until = rate, -math.inf
        self._own = deque(self._own, rate.calls)
        self._sent = deque(time for time, _ in self._own)
        calls = rate.calls if self._store.is_up else max(math.floor(rate.calls * self._share), 1)
        super().change_rate(Rate(calls, rate.seconds))

    def note_fleet_use(self, used: int, now: float) -> None:
        self._fleet_used, self._heard_at = used, now

    def count_alone(self, now: float) -> None:
        own = len(self._recent(now))
        fleet = max(self._fleet_used if now - self._heard_at < self._period else 0, own)
        # Each replica counts for one call more, so that an idle one has a share too.
        self._share = (own + 1) / (fleet + self._store.replicas)
        self._asked = None
        self.forget_sample()

    def rejoin(self, now: float) -> None:
        """Enter all its recent calls again, as the store may have lost them."""
        self.change_rate(self._rate)
        if recent := [(entry, now - time) for time, entry in self._recent(now)]:
            self._send(unbooked=recent)

    def forget_sample(self) -> None:
        self._cancel_booking()
        self.change_rate(self._rate)

    def is_idle(self, now: float) -> bool:
        is_fleet_idle = now - self._heard_at >= self._period
        return is_fleet_idle and not (self._asked or self._booked or self._recent(now))

    def book(self, now: float, fewest: int, most: int, gap: float, longest_wait: float) -> float:
        if not self._store.is_up:
            return now
        self._cancel_if_lapsed(now)
        if len(self._booked) >= fewest:
            return self._booked_for
        if fewest >= self._refused and self._refused_until > now:
            return self._refused_until
        if not self._asked:
            self._cancel_booking()
            if gap:  # calls go singly, unless the store is too slow for that
                most = min(most, math.ceil(2 * self._store.round_trip / gap))
            count = max(min(most, self._size, _MOST_BOOKED), fewest)
            entries = [next(_numbers) for _ in range(count)]
            self._asked = self._send(
                entries=entries, fewest=fewest, gap=gap * count, longest_wait=longest_wait
            )
        return math.inf

    @property
    def lapses_at(self) -> float:
        """A call that left much later than it was booked for would age out of the log too soon."""
        grace: float = self.margin / 2 * 2**self._lapses
        return self._booked_for + min(grace, _MOST_GRACE_SECONDS)

    def return_lapsed(self, now: float) -> None:
        if self._store.is_up and self._cancel_if_lapsed(now):
            self._send(tells_others=self._fleet_used >= self._size)

    def note_answer(self, request: Request, answer: Answer, now: float) -> None:
        self._sent = _SampledLog(answer.used, [now + offset for offset in answer.sample])
        self.note_fleet_use(answer.used, now)
        if request is self._asked:
            self._asked, self._booked = None, [*request.entries[: answer.booked]]
            self._booked_for = now + answer.wait
            if not answer.booked:
                self._refused, self._refused_until = request.fewest, self._booked_for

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
            self._send(tells_others=True)

    def free(self, now: float) -> int:
        return len(self._booked) if self._store.is_up else super().free(now)

    def last_call(self) -> float:
        return -math.inf if self._booked else super().last_call()  # a booking has had its wait

    def free_at(self, now: float, ahead: int = 0, start: float = -math.inf) -> float:
        if ahead < len(self._booked):
            return max(self._booked_for, now, start)
        if ahead + 1 >= self._refused:
            start = max(start, self._refused_until)
        return super().free_at(now, ahead - len(self._booked), start)

    def spread(self, now: float) -> tuple[float, float]:
        last, interval = super().spread(now)
        return self._booked_for - interval if self._booked else last, interval

    def _recent(self, now: float) -> deque[tuple[float, int]]:
        while self._own and self._own[0][0] + self._period <= now:
            self._own.popleft()
        return self._own

    def _cancel_if_lapsed(self, now: float) -> bool:
        if not (self._booked and now > self.lapses_at):
            return False
        self._lapses = min(self._lapses + 1, _MOST_LAPSES)
        self._cancel_booking()
        return True

    def _cancel_booking(self) -> None:
        self._unused = (self._unused + self._booked)[-self._rate.calls :]
        self._booked = []

    def _send(self, **fields: Any) -> Request:
        # A call leaves only when the answer is here, so up to a round trip after its booked time.
        period = self._period + max(self._store.round_trip - self.margin / 2, 0)
        request = Request(self._key, self._size, period, unused=self._unused, **fields)
        self._unused = []
        self._store.send(request, self)
        return request
