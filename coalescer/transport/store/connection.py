"""Two connections to Redis, for calls and for news, which are made again whenever they fail."""

import asyncio
import contextlib
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import redis.asyncio
import redis.exceptions
from redis.asyncio.client import PubSub

from coalescer.telemetry.logs import log_internal_error

# A store that is slower than this holds up every call, so it counts as down.
_CALL_SECONDS, _CONNECT_SECONDS = 0.5, 3.0
_RETRY_SECONDS = 1.0
_CHECK_SECONDS = 5.0
_FADING = 0.95  # of the longest round trip, with each new one


class ScriptCall(NamedTuple):
    script: str
    key: str
    arguments: Sequence[str | bytes | float]
    done: Callable[[Any], None]  # gets the result, unless the store fails


class StoreListener(Protocol):
    def store_connected(self) -> None: ...

    def store_failed(self, cause: str) -> None:
        """The calls that have no result yet are dropped."""

    def note_news(self, news: bytes) -> None: ...

    def note_subscribers(self, count: int) -> None: ...


class StoreConnection:
    def __init__(
        self, url: str, channel: str, scripts: Sequence[str], listener: StoreListener
    ) -> None:
        self.round_trip = 0.0  # the longest of late, in seconds
        self._channel = channel
        self._is_connected = False
        self._digests = {
            each: hashlib.sha1(each.encode(), usedforsecurity=False).hexdigest() for each in scripts
        }
        self._listener = listener
        # The pool is kept through failures, as a new one would load the TLS roots again.
        self._pool = redis.asyncio.ConnectionPool.from_url(url, protocol=2)
        self._client = redis.asyncio.Redis(connection_pool=self._pool)
        self._calls: list[ScriptCall] = []
        self._has_calls, self._is_idle = asyncio.Event(), asyncio.Event()
        self._is_idle.set()
        self._task = asyncio.create_task(self._stay_connected())

    def call(self, call: ScriptCall) -> None:
        # Calls wait longer for the first connection, since without it the limit is not shared.
        if not (self._is_connected or self._calls):
            asyncio.get_running_loop().call_later(_CONNECT_SECONDS, self._fail_unless_connected)
        self._calls.append(call)
        self._has_calls.set()
        self._is_idle.clear()

    async def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._is_idle.wait(), _CALL_SECONDS)
        self._task.cancel()
        await asyncio.wait([self._task])
        await self._disconnect()

    async def _stay_connected(self) -> None:
        while True:
            news = self._client.pubsub(ignore_subscribe_messages=True)
            try:
                await self._work(news)
            except* (redis.exceptions.RedisError, OSError) as errors:
                self._fail(_in_words(errors.exceptions[0]))
            except* Exception as errors:
                log_internal_error(errors)
                self._fail("it gave an answer that the proxy cannot read")
            await self._disconnect(news)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _work(self, news: PubSub) -> None:
        for script in self._digests:
            await asyncio.wait_for(self._client.script_load(script), _CONNECT_SECONDS)
        await asyncio.wait_for(news.subscribe(self._channel), _CONNECT_SECONDS)
        await asyncio.wait_for(news.get_message(timeout=None), _CONNECT_SECONDS)  # it is confirmed
        await self._count_subscribers(_CONNECT_SECONDS)  # on a connection that may be new
        self._is_connected = True
        self._listener.store_connected()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._listen(news))
            await self._make_calls()

    async def _listen(self, news: PubSub) -> None:
        while True:
            if message := await news.get_message(timeout=_CHECK_SECONDS):
                self._listener.note_news(message["data"])

    async def _make_calls(self) -> None:
        """All that have gathered go in one round trip."""
        loop = asyncio.get_running_loop()
        next_check = loop.time() + _CHECK_SECONDS
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout_at(next_check):
                    await self._has_calls.wait()
            self._has_calls.clear()
            calls, self._calls = self._calls, []
            pipeline = self._client.pipeline(transaction=False)
            for call in calls:
                pipeline.evalsha(self._digests[call.script], 1, call.key, *call.arguments)
            started = loop.time()
            async with asyncio.timeout(_CALL_SECONDS):
                results = await pipeline.execute(raise_on_error=False)
            self.round_trip = max(loop.time() - started, _FADING * self.round_trip)
            for call, result in zip(calls, results, strict=True):
                if isinstance(result, Exception):
                    raise result
                call.done(result)
            if not self._calls:
                self._is_idle.set()
            if loop.time() >= next_check:
                await self._count_subscribers(_CALL_SECONDS)
                next_check = loop.time() + _CHECK_SECONDS

    async def _count_subscribers(self, seconds: float) -> None:
        async with asyncio.timeout(seconds):
            ((_, count),) = await self._client.pubsub_numsub(self._channel)
        self._listener.note_subscribers(count)

    def _fail_unless_connected(self) -> None:
        if self._calls and not self._is_connected:
            self._fail(_in_words(TimeoutError()))

    def _fail(self, cause: str) -> None:
        self._is_connected = False
        self._calls.clear()
        self._is_idle.set()
        self._listener.store_failed(cause)

    async def _disconnect(self, news: PubSub | None = None) -> None:
        for close in (*([news.aclose] if news else []), self._pool.disconnect):
            with contextlib.suppress(redis.exceptions.RedisError, OSError):
                async with asyncio.timeout(_CALL_SECONDS):
                    await close()


def _in_words(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "it did not answer in time"
    if isinstance(error, redis.exceptions.AuthenticationError):
        return "it refused the user or the password"
    return str(error).rstrip(".")[:200] or type(error).__name__
