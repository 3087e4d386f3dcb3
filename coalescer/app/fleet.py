"""One target's share in `rate_limit_store`: its bookings and its pauses, as calls to Redis."""

import asyncio
import hashlib
import math
import secrets
import time

import msgspec

from coalescer.config.settings import Target
from coalescer.scheduler.limits.shared_rate_limiter import Answer, Request, SharedRateLimiter
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.telemetry.logs import log
from coalescer.transport.store import scripts
from coalescer.transport.store.connection import ScriptCall, StoreConnection

_MS = 1000
_MOST_AT_ONCE = 2000  # entries, so that no script keeps Redis or the event loop busy for long
_TIMER_SLACK = 0.002


class Fleet:
    """Replicas count together if their targets have the same name and the same upstream host."""

    def __init__(self, url: str, target: Target, limits: UpstreamLimits) -> None:
        self.url = url
        self.is_up = True  # at the start, calls wait for the first try to connect
        self.is_closed = False
        self.replicas = 1
        self.trouble = ""
        self._name = target.name
        self._limits = limits
        self._own_name = secrets.token_hex(6)
        identity = f"{target.name} {target.upstream.origin}".encode()
        self._prefix = f"coalescer:{hashlib.sha256(identity).hexdigest()[:16]}"
        self._channel, self._pauses = f"{self._prefix}:news", f"{self._prefix}:pauses"
        used = (scripts.BOOK, scripts.PAUSE, scripts.PAUSES)
        self._connection = StoreConnection(url, self._channel, used, self)

    @property
    def round_trip(self) -> float:
        return self._connection.round_trip

    async def close(self) -> None:
        """What it has booked goes back first."""
        if self._limits.store is self:
            for limiter in self._limits.rate_limiters.shared():
                limiter.return_lapsed(math.inf)
        await self._connection.close()
        self.is_closed = True

    # For the scheduler

    def send(self, request: Request, limiter: SharedRateLimiter) -> None:
        unbooked, rest = request.unbooked[:_MOST_AT_ONCE], request.unbooked[_MOST_AT_ONCE:]

        def done(result: list[int]) -> None:
            if rest:
                self.send(request._replace(unbooked=rest, unused=()), limiter)
                return
            booked, wait, used, *sample = result
            answer = Answer(booked, wait / 1e6, used, [offset / 1e6 for offset in sample])
            limiter.note_answer(request, answer, now := time.monotonic())
            if booked:
                seconds = limiter.lapses_at - now + _TIMER_SLACK
                asyncio.get_running_loop().call_later(seconds, self._return_lapsed, limiter)
            self._limits.notify()

        ask = {
            "size": request.size,
            "period": request.period * _MS,
            "entries": [*map(self._entry, request.entries)],
            "fewest": request.fewest,
            "gap": request.gap * _MS,
            "longest_wait": request.longest_wait * _MS,
            "unbooked": [(self._entry(number), age * _MS) for number, age in unbooked],
            "unused": [*map(self._entry, request.unused)],
            "channel": self._channel,
            "subject": self._subject(request.key),
            "freed": request.tells_others,
        }
        key = f"{self._prefix}:calls:{request.key:x}"
        self._connection.call(ScriptCall(scripts.BOOK, key, [msgspec.json.encode(ask)], done))

    def share_pause(self, key: int, seconds: float) -> None:
        if self.is_up:
            news = f"paused {self._subject(key)} {seconds:.3f}"
            arguments = f"{key:x}", seconds * _MS, self._channel, news
            self._connection.call(
                ScriptCall(scripts.PAUSE, self._pauses, arguments, lambda _: None)
            )

    # For the connection

    def store_connected(self) -> None:
        self._connection.call(ScriptCall(scripts.PAUSES, self._pauses, [], self._adopt_pauses))

    def store_failed(self, cause: str) -> None:
        self.trouble = (
            f"`rate_limit_store` cannot be used: {cause}. "
            "Until it is back, this process keeps to its last share of the limit."
        )
        if self.is_up:
            self.is_up = False
            log.warning("rate_limit_store_down", target=self._name, detail=self.trouble)
            for limiter in self._limits.rate_limiters.shared():
                limiter.count_alone(time.monotonic())
            self._limits.notify()

    def note_news(self, news: bytes) -> None:
        kind, sender, key_text, amount = news.decode().split()
        key, now, limiters = int(key_text, 16), time.monotonic(), self._limits.rate_limiters
        if sender == self._own_name:
            return
        if kind == "paused":
            self._limits.pauses.add(key, now + float(amount))
        elif isinstance(limiter := limiters.of(key), SharedRateLimiter):
            limiter.note_fleet_use(int(amount), now)
            limiters.keep(key, limiter, now)
            if kind == "freed":
                limiter.forget_sample()
                self._limits.notify()

    def note_subscribers(self, count: int) -> None:
        self.replicas = max(count, 1)

    def _adopt_pauses(self, result: list[bytes]) -> None:
        """The first call on each connection: the store is up only once it runs scripts."""
        now = time.monotonic()
        for key, left in zip(result[::2], result[1::2], strict=True):
            self._limits.pauses.add(int(key, 16), now + int(left) / _MS)
        if not self.is_up:
            self.is_up, self.trouble = True, ""
            log.info("rate_limit_store_up", target=self._name)
            for limiter in self._limits.rate_limiters.shared():
                limiter.rejoin(now)
        self._limits.notify()

    def _entry(self, number: int) -> str:
        return f"{self._own_name}-{number:x}"

    def _subject(self, key: int) -> str:
        """News is a word, this, and a number."""
        return f"{self._own_name} {key:x}"

    def _return_lapsed(self, limiter: SharedRateLimiter) -> None:
        limiter.return_lapsed(time.monotonic())
