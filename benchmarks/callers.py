"""Callers that time each request and check that the answer is their own."""

import asyncio
import itertools
import time
from collections.abc import Iterable
from typing import NamedTuple

from benchmarks.upstream import MessageReader

_numbers = itertools.count()


class Timed(NamedTuple):
    seconds: float
    status: int
    calls: float  # its share of an upstream call


class _Connection(MessageReader):
    answer: asyncio.Future[tuple[bytes, bytes, float]] | None = None

    def message_received(self, head: bytes, body: bytes) -> None:
        if self.answer and not self.answer.done():
            self.answer.set_result((head, body, time.perf_counter()))

    def connection_lost(self, exc: Exception | None) -> None:
        if self.answer and not self.answer.done():
            self.answer.set_exception(ConnectionError("the server closed the connection"))


class Callers:
    """A pool of kept connections to one port."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._idle: list[_Connection] = []
        self._all: list[_Connection] = []

    async def connect(self, count: int) -> "Callers":
        self._idle += [await self._open() for _ in range(count)]
        return self

    def close(self) -> None:
        for connection in self._all:
            connection.transport.close()

    async def ask(self, path: str) -> Timed:
        return await self.get(f"{path}{next(_numbers)}")

    async def get(
        self, path: str, header_lines: str = "", method: str = "GET", token: str = "bench"
    ) -> Timed:
        connection = self._idle.pop() if self._idle else await self._open()
        name = path.rpartition("/")[2]
        connection.answer = asyncio.get_running_loop().create_future()
        sent = time.perf_counter()
        connection.transport.write(
            f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n{header_lines}"
            f"Authorization: Bearer {token}\r\nAccept: application/json\r\n\r\n".encode()
        )
        head, body, answered = await connection.answer
        self._idle.append(connection)
        status = int(head[9:12])
        if status == 200 and not body.startswith(b'{"id":"%b"' % name.encode()):
            raise SystemExit(f"{name} got another's answer")
        size = head.partition(b"batched; size=")[2].partition(b"\r")[0]
        return Timed(answered - sent, status, 1 / int(size or 1))

    async def in_a_loop(self, paths: Iterable[str], callers: int, seconds: float) -> list[Timed]:
        """Each caller asks again as soon as it has its answer."""
        results, end, cycle = [], time.perf_counter() + seconds, itertools.cycle(paths)

        async def call() -> None:
            while time.perf_counter() < end:
                results.append(await self.ask(next(cycle)))

        await asyncio.gather(*(call() for _ in range(callers)))
        return _all_succeeded(results)

    async def on_schedule(self, path: str, offsets: Iterable[float]) -> list[Timed]:
        """Each request is sent at its time, whatever became of the earlier ones."""
        return _all_succeeded(await asyncio.gather(*await self.launch(path, offsets)))

    async def launch(self, path: str, offsets: Iterable[float]) -> list[asyncio.Task[Timed]]:
        tasks, start = [], time.perf_counter()
        for offset in offsets:
            if (wait := start + offset - time.perf_counter()) > 0.0005:
                await asyncio.sleep(wait)
            tasks.append(asyncio.create_task(self.ask(path)))
        return tasks

    async def _open(self) -> _Connection:
        loop = asyncio.get_running_loop()
        _, connection = await loop.create_connection(_Connection, "127.0.0.1", self._port)
        self._all.append(connection)
        return connection


def percentile_ms(results: list[Timed], fraction: float) -> float:
    seconds = sorted(result.seconds for result in results)
    return seconds[min(len(seconds) - 1, int(fraction * len(seconds)))] * 1000


def _all_succeeded(results: list[Timed]) -> list[Timed]:
    if failed := {result.status for result in results} - {200}:
        raise SystemExit(f"requests failed with {failed}")
    return results
