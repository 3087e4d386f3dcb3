"""One quota for several proxies, or for several tokens of one user. Redis is real."""

import asyncio
import base64
import contextlib
import gc
import itertools
import json
import random
from collections.abc import Sequence
from typing import NamedTuple

import uvloop

from benchmarks import servers
from benchmarks.callers import Callers, Timed, percentile_ms
from benchmarks.cost import DATAVERSE
from benchmarks.report import Effort, against, table

_CALLS, _PERIOD, _RATE = 100, 5, 200
_LIMIT = f"{_CALLS}/{_PERIOD}s"


class _Case(NamedTuple):
    shares: Sequence[float]  # of the requests, for each proxy
    settings: dict[str, object]
    has_store: bool = False
    tokens: int = 1
    warm_up: float = 0  # seconds that are left out of the figures
    most_refused: float = 0
    most_p99_ms: float = 1000
    least_used: float = 0


_CASES = {
    "four proxies and a store": _Case([1] * 4, {"rate_limit": _LIMIT}, has_store=True),
    "one busy proxy, three idle, and a store": _Case(
        [200, 1, 1, 1], {"rate_limit": _LIMIT}, has_store=True, least_used=0.9
    ),
    "one proxy, eight tokens of one user": _Case(
        [1], {"rate_limit": _LIMIT, "rate_limit_scope": "user"}, tokens=8, most_p99_ms=2000
    ),
    "four proxies and no setting, after 15 s": _Case([1] * 4, {}, warm_up=15, most_refused=0.05),
}


def _token(number: int) -> str:
    claims = json.dumps({"iss": "issuer", "tid": "tenant", "sub": "user", "jti": number})
    return f"e30.{base64.urlsafe_b64encode(claims.encode()).decode().rstrip('=')}.signature"


async def _offer(ports: list[int], case: _Case, seconds: float) -> list[tuple[float, Timed]]:
    pools = [await Callers(port).connect(40) for port in ports]
    rng, loop = random.Random(1), asyncio.get_running_loop()
    tokens = itertools.cycle([*map(_token, range(case.tokens))])
    sent, start, at = [], loop.time(), 0.0
    while (at := at + rng.expovariate(_RATE)) < seconds:
        await asyncio.sleep(start + at - loop.time())
        (pool,) = rng.choices(pools, case.shares)
        answer = pool.get(f"/d{DATAVERSE}{rng.getrandbits(40)}", token=next(tokens))
        sent.append((at, asyncio.create_task(answer)))
    results = [(at, await task) for at, task in sent]
    for pool in pools:
        pool.close()
    return results


def _row(case: _Case, effort: Effort) -> list[object]:
    warm_up, seconds = case.warm_up * effort.scale, (45 if case.warm_up else 25) * effort.scale
    with contextlib.ExitStack() as stack:
        service = stack.enter_context(
            servers.upstream(latency=0.020, most_calls=_CALLS, period=_PERIOD)
        )
        top = {}
        if case.has_store:
            top["rate_limit_store"] = (
                f"redis://127.0.0.1:{stack.enter_context(servers.redis()).port}"
            )
        target = {"dialect": "dataverse", **case.settings}
        proxies = [
            stack.enter_context(servers.coalescer(service, top, d=target)) for _ in case.shares
        ]
        gc.disable()  # the generator's own pauses would count as latency
        stack.callback(gc.enable)
        results = uvloop.run(_offer([proxy.port for proxy in proxies], case, warm_up + seconds))
    timings = [timed for at, timed in results if at >= warm_up]
    refused = sum(timed.status != 200 for timed in timings) / len(timings)
    calls = sum(timed.calls for timed in timings if timed.status == 200)
    used, p99 = calls / seconds / (_CALLS / _PERIOD), percentile_ms(timings, 0.99)
    targets = [
        against([refused], at_most=case.most_refused),
        against([p99], at_most=case.most_p99_ms),
    ]
    if case.least_used:
        targets.append(against([used], at_least=case.least_used))
    return [f"{refused:.1%}", f"{p99:.0f}", f"{used:.0%}", "; ".join(targets)]


def fleet(effort: Effort) -> None:
    rows = [[name, *_row(case, effort)] for name, case in _CASES.items()]
    title = f"One quota of {_LIMIT} for a fleet: Dataverse, {_RATE} requests a second"
    table(title, ["", "refused", "p99 ms", "quota used", "target"], rows)
