"""CPU per request beside the peers, how it grows, and memory at rest."""

import contextlib
import functools
import os
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks import servers, wrk
from benchmarks.report import Effort, against, figure, in_turn, ratios, table
from benchmarks.wrk import Load

GRAPH = "/v1.0/users/u"
DATAVERSE = "/api/data/v9.2/accounts/a"
DIRECT = "/v1.0/drive/items/i/content?n="
_FORWARDER, _NGINX, _LIBRARY = "aiohttp, forwarding", "nginx, forwarding", "async-batcher, Graph"
_TARGETS = {
    "Coalescer, Graph": (_NGINX, 2.0),
    "Coalescer, Dataverse": (_FORWARDER, 0.5),
    "Coalescer, direct path": (_FORWARDER, 1.25),
}


def cpu(effort: Effort) -> None:
    with contextlib.ExitStack() as stack:
        service = stack.enter_context(servers.upstream())
        ours = stack.enter_context(servers.coalescer(service, g={}, d={"dialect": "dataverse"}))
        subjects = {
            _NGINX: (stack.enter_context(servers.nginx(service)), GRAPH),
            _LIBRARY: (stack.enter_context(servers.peer("batcher", service)), GRAPH),
            "Coalescer, Graph": (ours, "/g" + GRAPH),
            "Coalescer, Dataverse": (ours, "/d" + DATAVERSE),
            _FORWARDER: (stack.enter_context(servers.peer("forwarder", service)), GRAPH),
            "Coalescer, direct path": (ours, "/g" + DIRECT),
        }
        measures = {
            name: functools.partial(wrk.sample, server, service, Load(path), 0.35 * effort.scale)
            for name, (server, path) in subjects.items()
        }
        # Many short rounds, as a shared machine's speed changes from one second to the next.
        samples = in_turn(effort._replace(rounds=effort.rounds**2), measures)
    costs = {name: [sample.cpu_us for sample in got] for name, got in samples.items()}
    rows = []
    for name, cost in costs.items():
        relative = [ratios(cost, costs[peer]) for peer in (_FORWARDER, _NGINX, _LIBRARY)]
        target = ""
        if name in _TARGETS:
            peer, most = _TARGETS[name]
            target = (
                f"to {peer.partition(',')[0]}, {against(ratios(cost, costs[peer]), at_most=most)}"
            )
        rows.append([name, figure(cost, 0), *(figure(each, 2) for each in relative), target])
    header = ["", "µs", "to aiohttp", "to nginx", "to async-batcher", "target"]
    table(f"CPU per request, 200 connections, {effort.rounds**2} rounds", header, rows)


def listeners(effort: Effort) -> None:
    """Why callers' connections are not served by aiohttp."""
    kinds = {"aiohttp's `web.Server`": "aiohttp", "our protocol on httptools": "httptools"}
    with contextlib.ExitStack() as stack:
        measures = {}
        for name, kind in kinds.items():
            server = stack.enter_context(servers.listener(kind))
            seconds = 0.35 * effort.scale
            measures[name] = functools.partial(wrk.sample, server, server, Load(GRAPH), seconds)
        samples = in_turn(effort._replace(rounds=effort.rounds**2), measures)
    costs = {name: [sample.cpu_us for sample in got] for name, got in samples.items()}
    first = next(iter(costs.values()))
    rows = [[name, figure(cost, 0), figure(ratios(cost, first), 2)] for name, cost in costs.items()]
    table("CPU per request of a listener that gives a fixed answer", ["", "µs", "ratio"], rows)


def tracing(effort: Effort) -> None:
    """Two proxies share one core, as a shared machine's speed varies by more than they differ.

    Callers send `traceparent` to both. The time of the thread that exports is counted too.
    """
    os.environ["OTEL_BSP_SCHEDULE_DELAY"] = "1000"  # so that a sample holds several exports
    shares = {"none sampled": 0, "1 in 100 sampled": 0.01, "all sampled": 1}
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as threads:
        one, other, collector = (stack.enter_context(servers.upstream()) for _ in range(3))
        settings = {"tracing": {"endpoint": collector.url}}
        off = stack.enter_context(servers.coalescer(one))
        on = stack.enter_context(servers.coalescer(other, settings))
        for proxy in (off, on):
            proxy.pin(min(os.sched_getaffinity(0)))

        def side_by_side(share: float) -> list[float]:
            load, seconds = Load(GRAPH, sampled_share=share), 6 * effort.scale
            pairs = (off, one), (on, other)
            started = [threads.submit(wrk.sample, *pair, load, seconds) for pair in pairs]
            return [each.result().cpu_us for each in started]

        # Not in turn, or one share's spans would be exported at the next one's expense.
        samples = {
            name: [side_by_side(share) for _ in range(effort.rounds)]
            for name, share in shares.items()
        }
        exported, failed, dropped = (
            on.metric(f'coalescer_spans_total{{result="{result}"}}')
            for result in ("exported", "failed", "dropped")
        )
    rows = []
    for name, got in samples.items():
        without, traced = zip(*got, strict=True)
        relative = ratios(traced, without)
        target = against(relative, at_most=1.1) if shares[name] == 0.01 else ""
        rows.append([name, figure(without, 0), figure(traced, 0), figure(relative, 2), target])
    table("CPU per Graph request with tracing", ["", "µs off", "µs on", "ratio", "target"], rows)
    print(f"\n{exported:,.0f} spans were exported, {failed:,.0f} failed, {dropped:,.0f} dropped.")


def growth(effort: Effort) -> None:
    def window(parts: int) -> dict[str, object]:
        settings = {"mode": "fixed", "max_wait": "1s", "max_requests": parts}
        return {"dialect": "dataverse", "window": settings}

    pairs = {
        "1,000 to 10,000 busy lanes, per request": [
            Load("/g" + GRAPH, connections=lanes, tokens=lanes) for lanes in (1000, 10_000)
        ],
        "100 to 1,000 parts in a batch, per request": [
            Load(f"/{target}{DATAVERSE}", connections=2000) for target in ("p100", "p1000")
        ],
        "20 KB to 200 KB bodies, per request; growth per byte": [
            Load("/g" + GRAPH, write_every=1, body_size=size) for size in (20_000, 200_000)
        ],
    }
    rows = []
    with servers.upstream() as service:
        for name, loads in pairs.items():
            with servers.coalescer(service, g={}, p100=window(100), p1000=window(1000)) as ours:
                measures = {
                    load: functools.partial(wrk.sample, ours, service, load, effort.scale)
                    for load in loads
                }
                small, large = (
                    [s.cpu_us for s in got] for got in in_turn(effort, measures).values()
                )
            size_ratio = loads[1].body_size / loads[0].body_size
            grown = [ratio / size_ratio for ratio in ratios(large, small)]
            figures = figure(small, 0), figure(large, 0), figure(grown, 2)
            rows.append([name, *figures, against(grown, at_most=1.5)])
    table("Ten times the size", ["", "µs before", "µs after", "growth", "target"], rows)


def footprint(effort: Effort) -> None:
    memory, start = [], []
    with servers.upstream() as service:
        for _ in range(effort.rounds):
            with servers.coalescer(service) as ours:
                time.sleep(0.2)
                memory.append(ours.resident_mb())
                start.append(ours.seconds_to_ready * 1000)
    rows = [
        ["resident memory when idle, MB", figure(memory), against(memory, at_most=70)],
        ["time to ready, ms", figure(start, 0), ""],
    ]
    table("Memory and start", ["", "measured", "target"], rows)
