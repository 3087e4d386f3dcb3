"""Twice what the upstream can serve: how much of its work still comes back as good answers."""

import asyncio
import random
import statistics
from collections import Counter
from typing import NamedTuple

import uvloop

from benchmarks import servers
from benchmarks.callers import Callers, Timed
from benchmarks.report import Effort, against, table

_PATH = "/g/v1.0/users/"


class _SetUp(NamedTuple):
    slots: int
    max_requests: int
    latency: float
    per_part: float

    @property
    def capacity(self) -> float:
        seconds = self.latency + self.per_part * self.max_requests
        return self.slots * self.max_requests / seconds


_SET_UPS = {
    "1 slot, single calls of 40 ms": _SetUp(1, 1, 0.040, 0),
    "4 slots, batches of 20 at 100 ms and 10 ms a part": _SetUp(4, 20, 0.100, 0.010),
}


async def _offer(port: int, rate: float, seconds: float) -> list[tuple[str, Timed]]:
    """Poisson arrivals, half of them writes."""
    pool, rng, loop = Callers(port), random.Random(1), asyncio.get_running_loop()
    sent, start, at = [], loop.time(), 0.0
    while (at := at + rng.expovariate(rate)) < seconds:
        await asyncio.sleep(start + at - loop.time())
        method, path = rng.choice(["GET", "DELETE"]), f"{_PATH}{rng.getrandbits(40)}"
        sent.append((method, asyncio.create_task(pool.get(path, method=method))))
    results = [(method, await task) for method, task in sent]
    pool.close()
    return results


def overload(effort: Effort) -> None:
    rows, seconds, timeout = [], 60 * effort.scale, 2
    for name, each in _SET_UPS.items():
        settings: dict[str, object] = {
            "max_in_flight": each.slots,
            "timeout": f"{timeout}s",
            "window": {"max_requests": each.max_requests},
        }
        behaviour = {"latency": each.latency, "per_part": each.per_part, "concurrency": each.slots}
        with (
            servers.upstream(**behaviour) as service,
            servers.coalescer(service, g=settings) as ours,
        ):
            results = uvloop.run(_offer(ours.port, 2 * each.capacity, seconds))
        # Those who came last are served after the end, so that time counts too.
        good = sum(t.status == 200 for _, t in results) / each.capacity / (seconds + timeout)
        writes = Counter(timed.status for method, timed in results if method == "DELETE")
        unknown = (writes[502] + writes[504]) / writes.total()
        refusals = [timed.seconds for _, timed in results if timed.status == 503]
        refused_after = 1000 * statistics.median(refusals or [0])
        target = f"{against([good], at_least=0.9)}; {against([unknown], at_most=0.01)}"
        rows.append([name, f"{good:.1%}", f"{unknown:.2%}", f"{refused_after:.1f}", target])
    header = ["", "good answers, of capacity", "writes unknown", "median 503, ms", "target"]
    table(f"Overload: twice the capacity for {seconds:g} s, `timeout: 2s`", header, rows)
