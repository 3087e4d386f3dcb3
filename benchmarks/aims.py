"""Windows that serve an aim: a quota, fast requests, a latency target, urgency, bounded memory."""

import asyncio
import functools
import gc
import random
import statistics
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple

import uvloop

from benchmarks import servers
from benchmarks.callers import Callers, Timed, percentile_ms
from benchmarks.cost import DATAVERSE, GRAPH
from benchmarks.report import Effort, against, table
from benchmarks.servers import Server

_IDS: dict[str, Callable[[random.Random], str]] = {
    "GUIDs": lambda rng: str(uuid.UUID(int=rng.getrandbits(128))),
    "numbers": lambda rng: str(rng.getrandbits(40)),
    "addresses": lambda rng: "".join(rng.choices("abcdefghik", k=10)) + "@example.com",
}


class _Sent(NamedTuple):
    at: float
    path: str
    timed: Timed


def _load(
    server: Server, path_of: Callable[[random.Random], str], rate: float, seconds: float
) -> list[_Sent]:
    """Poisson arrivals. Each call with the same arguments sends the same ones."""

    async def run() -> list[_Sent]:
        pool, rng, sent, at = await Callers(server.port).connect(300), random.Random(1), [], 0.0
        start = time.perf_counter()
        while (at := at + rng.expovariate(rate)) < seconds:
            if (wait := start + at - time.perf_counter()) > 0.0005:
                await asyncio.sleep(wait)
            path = path_of(rng)
            sent.append((at, path, asyncio.create_task(pool.get(path))))
        results = [_Sent(at, path, await task) for at, path, task in sent]
        pool.close()
        return results

    gc.disable()  # the generator's own pauses would count as latency
    try:
        return uvloop.run(run())
    finally:
        gc.enable()


def _numbered(path: str) -> Callable[[random.Random], str]:
    return lambda rng: f"{path}{rng.getrandbits(40)}"


def _calls_per_100(sent: list[_Sent]) -> float:
    return 100 * statistics.fmean(each.timed.calls for each in sent)


def _ms(sent: list[_Sent], fraction: float) -> float:
    return percentile_ms([each.timed for each in sent], fraction)


def _after(sent: list[_Sent], seconds: float) -> list[_Sent]:
    return [each for each in sent if each.at >= seconds]


def quota(effort: Effort) -> None:
    rows, seconds = [], 25 * effort.scale
    for rate in (60, 300):
        settings: dict[str, object] = {"dialect": "dataverse", "rate_limit": "200/10s"}
        with (
            servers.upstream(latency=0.020, most_calls=200, period=10) as service,
            servers.coalescer(service, d=settings) as ours,
        ):
            sent = _load(ours, _numbered("/d" + DATAVERSE), rate, seconds)
        throttled, p99 = sum(each.timed.status == 429 for each in sent), _ms(sent, 0.99)
        calls = f"{sum(each.timed.calls for each in sent) / seconds:.1f}"
        target = f"{against([throttled], at_most=0)}; {against([p99], at_most=600)}"
        rows.append([f"`rate_limit: 200/10s`, {rate}/s", calls, throttled, f"{p99:.0f}", target])
    with (
        servers.upstream(latency=0.020) as service,
        servers.coalescer(service, d={"dialect": "dataverse"}) as ours,
    ):
        start, end = 15 * effort.scale, 30 * effort.scale
        sent = _after(_load(ours, _numbered("/d" + DATAVERSE), 60, end), start)
    paced = sum(each.timed.calls for each in sent) / (end - start)
    figures = f"{paced:.1f}", "", f"{_ms(sent, 0.99):.0f}", against([paced], at_most=20)
    rows.append([f"no setting, 60/s, from {start:g} s to {end:g} s", *figures])
    header = ["", "calls a second", "429s", "p99 ms", "target"]
    table("Staying under a quota: Dataverse, 20 ms upstream", header, rows)


def _one_in_20_slow(new_id: Callable[[random.Random], str], rng: random.Random) -> str:
    return f"/v1.0/{'slowThings' if rng.random() < 0.05 else 'users'}/{new_id(rng)}"


def slow_kinds(effort: Effort) -> None:
    rows, start = [], 8 * effort.scale
    for name, new_id in _IDS.items():
        path_of = functools.partial(_one_in_20_slow, new_id)
        with (
            servers.upstream(latency=0.020, slow_latency=0.4) as service,
            servers.coalescer(service) as ours,
        ):
            direct = _load(service, path_of, 600, start / 2)
            proxied = _after(_load(ours, path_of, 600, 1.75 * start), start)
        p95 = [_ms([s for s in way if "slow" not in s.path], 0.95) for way in (direct, proxied)]
        ratio, calls = p95[1] / p95[0], _calls_per_100(proxied)
        target = f"{against([ratio], at_most=1.6)}; {against([calls], at_most=25)}"
        rows.append([name, *(f"{ms:.1f}" for ms in p95), f"{ratio:.2f}", f"{calls:.1f}", target])
    header = ["ids", "fast p95 ms, direct", "proxied", "ratio", "calls per 100", "target"]
    table(f"One request in 20 takes 400 ms, the rest 20: 600/s, after {start:g} s", header, rows)


def varying_times(effort: Effort) -> None:
    with servers.upstream(latency=0.020, spread=1) as service, servers.coalescer(service) as ours:
        ways = [_load(to, _numbered(GRAPH), 600, 4 * effort.scale) for to in (service, ours)]
    medians = [_ms(way, 0.5) for way in ways]
    row = [*(f"{ms:.0f}" for ms in medians), f"{medians[1] / medians[0]:.1f}"]
    header = ["median ms, direct", "proxied", "ratio", "calls per 100"]
    title = "Every operation's time varies: log-normal around 20 ms with sigma 1, 600/s"
    table(title, header, [[*row, f"{_calls_per_100(ways[1]):.0f}"]])


def side_by_side(effort: Effort) -> None:
    lookup = {"call": "GET /items/{id}", "bulk": "GET /items", "item": "{id}", "into": "?ids,"}
    settings: dict[str, object] = {
        "dialect": "bulk",
        "endpoints": [{**lookup, "results": "", "key": "/id"}],
    }
    start, end = 8 * effort.scale, 16 * effort.scale
    with servers.upstream(latency=0.2) as service, servers.coalescer(service, b=settings) as ours:
        direct = _ms(_load(service, _numbered("/items/"), 30, end - start), 0.5)
        proxied = _ms(_after(_load(ours, _numbered("/b/items/"), 30, end), start), 0.5)
        held = ours.status()["holds"].get("busy", 0)
    ratio = proxied / direct
    row = [f"{direct:.0f}", f"{proxied:.0f}", f"{ratio:.2f}", held, against([ratio], at_most=1.12)]
    header = ["median ms, direct", "proxied", "ratio", "requests held while it learned", "target"]
    title = f"`bulk` on a server that runs many 200 ms calls at once: 30/s, after {start:g} s"
    table(title, header, [row])


def latency_target(effort: Effort) -> None:
    rows = []
    windows: dict[str, dict[str, object]] = {"none": {}, "70ms": {"target_latency": "70ms"}}
    for name, window in windows.items():
        settings: dict[str, object] = {"dialect": "dataverse", "window": window}
        with (
            servers.upstream(latency=0.015, per_part=0.010) as service,
            servers.coalescer(service, d=settings) as ours,
        ):
            sent = _load(ours, _numbered("/d" + DATAVERSE), 600, 8 * effort.scale)
        sent = _after(sent, 2 * effort.scale)
        p90, calls = _ms(sent, 0.9), _calls_per_100(sent)
        target = f"{against([abs(p90 - 70)], at_most=10.5)}; {against([calls], at_most=50)}"
        rows.append([name, f"{p90:.0f}", f"{calls:.0f}", target if window else ""])
    header = ["`target_latency`", "p90 ms", "calls per 100", "target (ms off, calls)"]
    table("A latency target: 15 ms a call and 10 ms a part in turn, 600/s", header, rows)


def urgency(effort: Effort) -> None:
    async def run(port: int, priority: str) -> float:
        pool = await Callers(port).connect(401)
        backlog = [pool.get(f"/g{GRAPH}{n}", "Priority: u=7\r\n") for n in range(400)]
        waiting = asyncio.gather(*backlog)
        await asyncio.sleep(1.5 * latency)
        late = await pool.get(f"/g{GRAPH}late", f"Priority: {priority}\r\n")
        await waiting
        pool.close()
        return late.seconds / latency

    latency = max(0.1 * effort.scale, 0.02)
    with (
        servers.upstream(latency=latency) as service,
        servers.coalescer(service, g={"max_in_flight": 1}) as ours,
    ):
        usual, urgent = (uvloop.run(run(ours.port, priority)) for priority in ("u=7", "u=0"))
    rows = [["u=7", f"{usual:.1f}", ""], ["u=0", f"{urgent:.1f}", against([urgent], at_most=2.2)]]
    header = ["a later request at", "its latency, in upstream calls", "target (this and the next)"]
    table("Urgency: one slot, and a backlog of 400 at u=7", header, rows)


def large_answers(effort: Effort) -> None:
    async def fetch(port: int, number: int, pause: float) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(
            f"GET {GRAPH}{number} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n".encode()
        )
        head = await reader.readuntil(b"\r\n\r\n")
        start = await reader.readuntil(b",")
        await asyncio.sleep(pause)
        size = len(start)
        while piece := await reader.read(1 << 20):
            size += len(piece)
        writer.close()
        is_own = head.startswith(b"HTTP/1.1 200") and start == b'{"id":"u%d",' % number
        if not (is_own and size > 2_000_000 and b"Content-Length: %d\r\n" % size in head):
            raise SystemExit(f"caller {number} did not get its whole answer: {head!r}")

    async def run(port: int, pause: float) -> None:
        await asyncio.gather(*(fetch(port, number, pause) for number in range(callers)))

    rows, callers = [], int(800 * effort.scale)
    for name, pause in (("at once", 0), ("after a pause", 2 * effort.scale)):
        with (
            servers.upstream(latency=0.020, padding=2_000_000) as service,
            servers.coalescer(service) as ours,
        ):
            uvloop.run(run(ours.port, pause))
            rows.append([name, f"{ours.peak_mib():.0f}", against([ours.peak_mib()], at_most=600)])
    table(f"{callers} callers read 2 MB each, all whole", ["they read", "peak MiB", "target"], rows)
