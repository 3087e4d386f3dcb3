"""What real model servers and a document store gain, with the example configs and default window.

Usage: python -m benchmarks.models [--smoke] [--only NAME]. It installs the servers first.
"""

import asyncio
import functools
import itertools
import json
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

import uvloop
import yaml

from benchmarks import report, servers
from benchmarks.report import Effort, against, figure, in_turn, ratios, table
from tests.real.couch.server import add_database, pouchdb
from tests.real.launch import ROOT, Running
from tests.real.models.servers import INFER, PREDICT, kserve, mlflow, mlserver

CALLERS = 32
_SECONDS = 4.0
_LONE_REQUESTS = 100
_PREFIX = "/bulk"
_LENGTH = re.compile(rb"(?i)\r\ncontent-length: (\d+)")
_BATCH_SIZE = re.compile(rb"batched; size=(\d+)")
_ROWS = [[4.4 + n / 10 + 0.01, 3.1, 1.01 + n / 6, 0.21 + n / 15] for n in range(CALLERS)]
_NAMES = [f"item-{n}" for n in range(CALLERS)]


class _Call(NamedTuple):
    method: str
    path: str
    body: object = None

    def message(self, prefix: str = "") -> bytes:
        head = f"{self.method} {prefix}{self.path} HTTP/1.1\r\nHost: 127.0.0.1\r\n"
        body = "" if self.body is None else json.dumps(self.body)
        if body:
            head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n"
        return f"{head}\r\n{body}".encode()


class _Case(NamedTuple):
    title: str
    setup: str  # the folder under tests/real that installs it
    start: Callable[[], AbstractContextManager[Running]]
    config: str
    singles: Sequence[_Call]  # one for each caller
    by_hand: _Call  # all of them in one
    least_gain: float | None = None
    own_batcher: str | None = None  # the path of the same model behind the server's own batcher


class _Load(NamedTuple):
    per_second: float
    per_call: float


@contextmanager
def _stocked_pouchdb() -> Iterator[Running]:
    with pouchdb() as server:
        add_database(server, "shop", [{"_id": name, "note": "x" * 200} for name in _NAMES])
        yield server


def _inference(rows: list[list[float]]) -> _Call:
    """With an `id`, or the server would make up a new one for each answer."""
    data = [*itertools.chain.from_iterable(rows)]
    tensor = {"name": "x", "shape": [len(rows), len(rows[0])], "datatype": "FP64", "data": data}
    return _Call("POST", INFER, {"id": f"row-{_ROWS.index(rows[0])}", "inputs": [tensor]})


_CASES = {
    "kserve": _Case(
        "KServe, 100-tree forest",
        "models",
        kserve,
        "kserve.yaml",
        [_Call("POST", PREDICT, {"instances": [row]}) for row in _ROWS],
        _Call("POST", PREDICT, {"instances": _ROWS}),
        least_gain=10,
    ),
    "kserve-v2": _Case(
        "KServe v2, 100-tree forest",
        "models",
        kserve,
        "open-inference.yaml",
        [_inference([row]) for row in _ROWS],
        _inference(_ROWS),
        least_gain=15,
    ),
    "mlserver": _Case(
        "MLServer, 100-tree forest",
        "models",
        mlserver,
        "mlserver.yaml",
        [_inference([row]) for row in _ROWS],
        _inference(_ROWS),
        own_batcher="/v2/models/forest-batched/infer",
    ),
    "mlflow": _Case(
        "MLflow, 100-tree forest",
        "models",
        functools.partial(mlflow, "forest"),
        "mlflow.yaml",
        [_Call("POST", "/invocations", {"inputs": [row]}) for row in _ROWS],
        _Call("POST", "/invocations", {"inputs": _ROWS}),
    ),
    "pouchdb": _Case(
        "PouchDB, documents in memory",
        "couch",
        _stocked_pouchdb,
        "couchdb.yaml",
        [_Call("GET", f"/shop/{name}") for name in _NAMES],
        _Call("POST", "/shop/_all_docs?include_docs=true", {"keys": _NAMES}),
    ),
}


class _Caller:
    """Sends one request again and again on a kept connection, and checks each answer."""

    def __init__(self, port: int, message: bytes, expected: bytes | None = None) -> None:
        self._port, self._message, self._expected = port, message, expected
        self.answers, self.calls = 0, 0.0

    async def __aenter__(self) -> "_Caller":
        self._reader, self._writer = await asyncio.open_connection("127.0.0.1", self._port)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._writer.close()

    async def ask(self) -> bytes:
        self._writer.write(self._message)
        head = await self._reader.readuntil(b"\r\n\r\n")
        length, size = _LENGTH.search(head), _BATCH_SIZE.search(head)
        body = (await self._reader.readexactly(int(length[1]) if length else 0)).strip()
        if head[9:12] != b"200" or not body or not self._is_expected(body):
            raise SystemExit(f"expected {self._expected!r}, but got {head + body!r}")
        self.answers += 1
        self.calls += 1 / int(size[1]) if size else 1
        return body

    def _is_expected(self, body: bytes) -> bool:
        if self._expected not in (None, body):
            # The members may be in another order. If so, these are the bytes to expect from now on.
            if json.loads(body) != json.loads(self._expected or b""):
                return False
            self._expected = body
        return True

    async def ask_until(self, end: float) -> None:
        async with self:
            while time.perf_counter() < end:
                await self.ask()


async def _answers_to(port: int, calls: Sequence[_Call]) -> list[bytes]:
    answers = []
    for call in calls:
        async with _Caller(port, call.message()) as caller:
            answers.append(await caller.ask())
    return answers


async def _load(callers: Sequence[_Caller], seconds: float) -> _Load:
    started = time.perf_counter()
    await asyncio.gather(*(caller.ask_until(started + seconds) for caller in callers))
    answers = sum(caller.answers for caller in callers)
    return _Load(answers / (time.perf_counter() - started), answers / sum(c.calls for c in callers))


async def _lone_latencies(direct: _Caller, proxied: _Caller, count: int) -> tuple[float, float]:
    """The median seconds of each. They take turns, so that a drift touches both alike."""
    seconds: dict[_Caller, list[float]] = {direct: [], proxied: []}
    async with direct, proxied:
        for caller in itertools.islice(itertools.cycle(seconds), 2 * count):
            started = time.perf_counter()
            await caller.ask()
            seconds[caller].append(time.perf_counter() - started)
    return statistics.median(seconds[direct]), statistics.median(seconds[proxied])


def _measure(case: _Case, effort: Effort) -> tuple[dict[str, list[_Load]], list[list[float]]]:
    (target,) = yaml.safe_load((ROOT / "config" / case.config).read_text())["targets"].values()
    del target["upstream"]
    with (
        case.start() as real,
        servers.coalescer(servers.Server(real.pid, real.port, 0), bulk=target) as ours,
    ):
        singles = {"direct": case.singles, "proxied": case.singles}
        if case.own_batcher:
            singles["own batcher"] = [call._replace(path=case.own_batcher) for call in case.singles]
        expected = {way: uvloop.run(_answers_to(real.port, singles[way])) for way in singles}

        def callers(way: str) -> list[_Caller]:
            if way == "by hand":
                return [_Caller(real.port, case.by_hand.message())]
            port, prefix = (ours.port, _PREFIX) if way == "proxied" else (real.port, "")
            pairs = zip(singles[way], expected[way], strict=True)
            return [_Caller(port, call.message(prefix), answer) for call, answer in pairs]

        def load(way: str) -> _Load:
            return uvloop.run(_load(callers(way), _SECONDS * effort.scale))

        def lone() -> tuple[float, float]:
            count = int(_LONE_REQUESTS * effort.scale)
            return uvloop.run(_lone_latencies(callers("direct")[0], callers("proxied")[0], count))

        latencies = [lone() for _ in range(effort.rounds)]
        ways = {way: functools.partial(load, way) for way in (*singles, "by hand")}
        return in_turn(effort, ways), [[*way] for way in zip(*latencies, strict=True)]


def _report(names: Sequence[str], effort: Effort) -> None:
    busy, lone, batchers, targets = [], [], [], []
    for name in names:
        case = _CASES[name]
        subprocess.run([ROOT / "tests/real" / case.setup / "setup.sh"], check=True)
        loads, (direct_seconds, proxied_seconds) = _measure(case, effort)
        direct, proxied = ([load.per_second for load in loads[w]] for w in ("direct", "proxied"))
        by_hand = [load.per_second * CALLERS for load in loads["by hand"]]
        gain, slowdown = ratios(proxied, direct), ratios(proxied_seconds, direct_seconds)
        busy.append(
            [
                case.title,
                *(figure(rates, 0) for rates in (direct, proxied)),
                *map(figure, (gain, ratios(by_hand, direct))),
                figure(load.per_call for load in loads["proxied"]),
            ]
        )
        milliseconds = (figure(s * 1000 for s in way) for way in (direct_seconds, proxied_seconds))
        lone.append([case.title, *milliseconds, figure(slowdown, 2)])
        if case.least_gain:
            is_fast, is_prompt = (
                against(gain, at_least=case.least_gain),
                against(slowdown, at_most=1.1),
            )
            targets.append([case.title, "throughput, to direct", is_fast])
            targets.append([case.title, "one caller's latency, to direct", is_prompt])
        if case.own_batcher:
            own = [load.per_second for load in loads["own batcher"]]
            lead = ratios(proxied, own)
            batchers.append([case.title, figure(own, 0), figure(ratios(own, direct)), figure(lead)])
            targets.append([case.title, "throughput, to its batcher", against(lead, at_least=1.5)])
    header = ["", "requests a second, direct", "proxied", "proxied, to direct"]
    header += [f"batches of {CALLERS} made by hand, to direct", "requests per call"]
    table(f"{CALLERS} callers on real servers", header, busy)
    table("One caller on real servers", ["", "median ms, direct", "proxied", "to direct"], lone)
    if batchers:
        header = ["", "requests a second", "to direct", "proxied, to the server's batcher"]
        table(f"{CALLERS} callers on the server's own batcher, with no proxy", header, batchers)
    if targets:
        table("Targets on real servers", ["", "", "target"], targets)


if __name__ == "__main__":
    effort, names = report.begin_on_real_servers("benchmarks.models", _CASES)
    _report(names, effort)
