"""A simulated Graph, Dataverse and `bulk` upstream, fast enough not to be the bottleneck.

Usage: python -m benchmarks.upstream PORT 'JSON of Behaviour'. `GET /stats` gives its counts.
"""

import asyncio
import random
import re
import sys
import time
from collections import deque
from typing import cast

import msgspec
import uvloop

_LENGTH = re.compile(rb"(?i)\r\ncontent-length: (\d+)")
_EMBEDDED_URL = re.compile(rb"\r\n\r\n[A-Z]+ (\S+) HTTP/1\.1")
_RECORD = b'{"id":"%b"' + b',"department":"Research and Development"' * 9 + b"%b}"
_JSON = b"application/json"
_FAULTS = ("reset", "garbage", "truncate", 429, 500, 413)


class Behaviour(msgspec.Struct):
    latency: float = 0  # of every call
    per_part: float = 0  # added for each operation, as when parts run one after another
    slow_latency: float = 0  # of a call that holds a URL with "slow" in it
    concurrency: int = 1_000_000
    fault_rate: float = 0
    spread: float = 0  # sigma of a log-normal factor on each operation's latency
    padding: int = 0  # bytes added to each record
    most_calls: int = 0  # in any `period`; further ones get 429
    period: float = 0


class _GraphPart(msgspec.Struct):
    id: str
    url: str


class _GraphBatch(msgspec.Struct):
    requests: list[_GraphPart]


def _answer(target: bytes, body: bytes, padding: bytes) -> tuple[list[bytes], bytes, bytes]:
    """The URLs asked for, and the reply's type and body."""
    if target == b"/v1.0/$batch":
        parts = msgspec.json.decode(body, type=_GraphBatch).requests
        urls = [part.url.encode() for part in parts]
        entries = [
            b'{"id":"%b","status":200,"headers":{"Content-Type":"application/json",'
            b'"OData-Version":"4.0"},"body":%b}' % (part.id.encode(), _record(url, padding))
            for part, url in zip(parts, urls, strict=True)
        ]
        return urls, _JSON, b'{"responses":[%b]}' % b",".join(entries)
    if target.endswith(b"/$batch"):
        urls = _EMBEDDED_URL.findall(body)
        entries = [
            b"--reply\r\nContent-Type: application/http\r\nContent-Transfer-Encoding: binary\r\n"
            b"\r\nHTTP/1.1 200 OK\r\nContent-Type: application/json\r\nOData-Version: 4.0\r\n"
            b"\r\n%b\r\n" % _record(url, padding)
            for url in urls
        ]
        return urls, b"multipart/mixed; boundary=reply", b"".join(entries) + b"--reply--\r\n"
    if b"?ids=" in target:
        urls = target.partition(b"?ids=")[2].split(b",")
        return urls, _JSON, b"[%b]" % b",".join(_record(url, padding) for url in urls)
    return [target], _JSON, _record(target, padding)


def _record(url: bytes, padding: bytes) -> bytes:
    return _RECORD % (url.rpartition(b"/")[2], padding)


def _response(status: int, content_type: bytes, body: bytes) -> bytes:
    head = b"HTTP/1.1 %d OK\r\nContent-Type: %b\r\nOData-Version: 4.0\r\nContent-Length: %d\r\n\r\n"
    return head % (status, content_type, len(body)) + body


class _Service:
    def __init__(self, behaviour: Behaviour) -> None:
        self._behaviour = behaviour
        self._loop = asyncio.get_running_loop()
        self._random = random.Random(1)
        self._padding = b" " * behaviour.padding
        self._call_times: deque[float] = deque()
        self._calls = self._operations = self._busy = 0
        self._waiting: deque[tuple[asyncio.Transport, bytes, float]] = deque()

    def serve(self, transport: asyncio.Transport, target: bytes, body: bytes) -> None:
        if target == b"/stats":
            transport.write(_response(200, _JSON, b"[%d,%d]" % (self._calls, self._operations)))
            return
        behaviour = self._behaviour
        if behaviour.most_calls and not self._is_within_limit():
            transport.write(_response(429, _JSON, b"{}"))
            return
        urls, content_type, reply = _answer(target, body, self._padding)
        self._calls += 1
        self._operations += len(urls)
        fault = self._random.choice(_FAULTS) if self._random.random() < behaviour.fault_rate else 0
        if fault == "reset":
            transport.abort()
            return
        if fault:
            reply = reply[: len(reply) // 2] if fault == "truncate" else b"<html>"
        response = _response(
            fault if fault and isinstance(fault, int) else 200, content_type, reply
        )
        delay = behaviour.latency + behaviour.per_part * len(urls)
        if behaviour.spread:
            delay *= max(self._random.lognormvariate(0, behaviour.spread) for _ in urls)
        if behaviour.slow_latency and any(b"slow" in url for url in urls):
            delay = behaviour.slow_latency
        if delay:
            self._waiting.append((transport, response, delay))
            self._start_next()
        else:
            transport.write(response)

    def _is_within_limit(self) -> bool:
        now, times = time.monotonic(), self._call_times
        while times and times[0] <= now - self._behaviour.period:
            times.popleft()
        if len(times) >= self._behaviour.most_calls:
            return False
        times.append(now)
        return True

    def _start_next(self) -> None:
        if self._waiting and self._busy < self._behaviour.concurrency:
            self._busy += 1
            transport, response, delay = self._waiting.popleft()
            self._loop.call_later(delay, self._finish, transport, response)

    def _finish(self, transport: asyncio.Transport, response: bytes) -> None:
        self._busy -= 1
        if not transport.is_closing():
            transport.write(response)
        self._start_next()


class MessageReader(asyncio.Protocol):
    """Splits a stream into HTTP messages that have a `Content-Length` or no body."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._buffer = bytearray()

    def data_received(self, data: bytes) -> None:
        buffer = self._buffer
        buffer += data
        while (head_end := buffer.find(b"\r\n\r\n")) >= 0:
            length = _LENGTH.search(buffer, 0, head_end)
            end = head_end + 4 + (int(length[1]) if length else 0)
            if len(buffer) < end:
                return
            head, body = bytes(buffer[:head_end]), bytes(buffer[head_end + 4 : end])
            del buffer[:end]
            self.message_received(head, body)

    def message_received(self, head: bytes, body: bytes) -> None:
        raise NotImplementedError


class _Connection(MessageReader):
    def __init__(self, service: _Service) -> None:
        self._service = service

    def message_received(self, head: bytes, body: bytes) -> None:
        self._service.serve(self.transport, head.split(b" ", 2)[1], body)


async def _main(port: int, behaviour: Behaviour) -> None:
    service, loop = _Service(behaviour), asyncio.get_running_loop()
    server = await loop.create_server(lambda: _Connection(service), "127.0.0.1", port, backlog=4096)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(_main(int(sys.argv[1]), msgspec.json.decode(sys.argv[2], type=Behaviour)))
