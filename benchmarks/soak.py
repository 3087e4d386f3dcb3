"""Memory over a million requests with rotating tokens and random faults, and under overload."""

import argparse
import asyncio
import time

import uvloop

from benchmarks import servers, wrk
from benchmarks.callers import Callers, Timed, percentile_ms
from benchmarks.cost import GRAPH
from benchmarks.report import against, table
from benchmarks.servers import Server
from coalescer.config.settings import Target

_MOST_SECONDS = 900
_SLOTS = Target.max_in_flight
_WAVE = 8  # times the queue's bound; the proxy admits that many under a limit of 20,000 open files


def soak(requests: int) -> None:
    load = wrk.Load(GRAPH, tokens=10**9, run=50, write_every=3)
    memory: list[float] = []
    with (
        servers.upstream(latency=0.002, fault_rate=0.03) as service,
        servers.coalescer(service) as ours,
        wrk.running(ours, load, _MOST_SECONDS, faults=True),
    ):
        deadline = time.monotonic() + _MOST_SECONDS
        while (done := ours.answered()) < requests:
            if time.monotonic() > deadline:
                raise SystemExit(f"only {done} requests were answered in {_MOST_SECONDS} s")
            if done > requests / 10:
                memory.append(ours.resident_mb())
            time.sleep(0.25)
        memory.append(ours.resident_mb())
        calls, operations = service.stats()
    growth = max(memory) / memory[0]
    table(
        f"Soak: {done:,} requests, a new token every {load.run}, 3% of upstream calls faulty",
        ["operations per call", "MB after the first tenth", "highest MB", "growth", "target"],
        [
            [
                f"{operations / calls:.1f}",
                f"{memory[0]:.1f}",
                f"{max(memory):.1f}",
                f"{growth:.3f}",
                against([growth], at_most=1.1),
            ]
        ],
    )


async def _flood(ours: Server, bound: int) -> list[list[object]]:
    """Fill the slots and the queue, then offer many times the bound, wave after wave."""
    pool, path = Callers(ours.port), "/g" + GRAPH
    stuck: list[asyncio.Task[Timed]] = []
    while (now := ours.status())["in_flight"] < _SLOTS or now["queued_requests"] < bound:
        if len(stuck) > 100 * bound:
            raise SystemExit("the queue does not fill")
        stuck += await pool.launch(path, [0] * 100)
        await asyncio.sleep(0.02)
    rows: list[list[object]] = [["queue full", 0, "", "", f"{ours.resident_mb():.1f}"]]
    await pool.connect(_WAVE * bound)
    for wave in (1, 2, 3):
        offsets = [n / 5000 for n in range(_WAVE * bound)]
        results = await asyncio.gather(*await pool.launch(path, offsets))
        if {result.status for result in results} != {503}:
            raise SystemExit("a request past the queue's bound was not refused")
        latencies = [f"{percentile_ms(results, fraction):.1f}" for fraction in (0.5, 0.99)]
        rows.append([f"wave {wave}", len(results), *latencies, f"{ours.resident_mb():.1f}"])
    for task in stuck:
        task.cancel()
    pool.close()
    return rows


def overload(bound: int) -> None:
    with (
        servers.upstream(latency=90) as service,
        servers.coalescer(service, g={"max_queued": bound}) as ours,
    ):
        rows = uvloop.run(_flood(ours, bound))
    title = (
        f"Overload: a stalled upstream, `max_queued: {bound}`, and {_WAVE * bound:,} more callers"
    )
    table(title, ["", "refused", "median ms", "p99 ms", "resident MB"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak")
    parser.add_argument("--smoke", action="store_true", help="a moment; figures mean nothing")
    smoke = parser.parse_args().smoke
    servers.allow_many_sockets()
    soak(10_000 if smoke else 1_000_000)
    overload(50 if smoke else 1000)
