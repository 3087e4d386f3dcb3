import asyncio
import email.utils
import signal
import time
from collections import defaultdict
from itertools import pairwise

import pytest

from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.workloads import WORKLOADS
from tests.support.client import send, send_all
from tests.support.proxy import FIXED_WINDOW, Proxy
from tests.support.waiting import at_rest, full_at, start, until

graph = WORKLOADS["graph"]


def throttle_first(count, retry_after):
    """Each operation is throttled `count` times. Also returns the times of its attempts."""
    attempts = defaultdict(list)

    def throttle(operation):
        # A JSON-RPC call has a new id in each batch.
        times = attempts[operation.target, repr({**(operation.json_object() or {}), "id": None})]
        times.append(time.monotonic())
        return retry_after if len(times) <= count else None

    return throttle, attempts


@pytest.mark.parametrize("subject", SUBJECTS.values(), ids=SUBJECTS)
async def test_every_caller_succeeds_and_no_retry_is_early(subject):
    dialect, workload, *_ = subject
    asks = [workload.write(n, "a" if n else "lone") for n in range(30)]
    settings = {"throttle": {"retries": 3}, "window": FIXED_WINDOW, **workload.settings}
    with workload.emulator() as up, Proxy.to(dialect, up.url, **settings) as proxy:
        up.throttle, attempts = throttle_first(1, "1")
        answers = await send_all(proxy.url, asks)
        resends = proxy.metric("resends_total", reason="throttled")
        await at_rest(proxy)
    # Where whole calls are throttled, a latecomer takes its neighbours down with it once more.
    assert resends == (30 if subject.throttles_parts else len(up.throttled)) >= 30
    assert all(map(workload.is_answer_to, asks, answers))
    assert [workload.times_ran(up, n) for n in range(30)] == [1] * 30
    gaps = [later - earlier for times in attempts.values() for earlier, later in pairwise(times)]
    assert len(gaps) == resends
    assert min(gaps) >= 1
    assert any(operation.batched for operation in up.ledger)


@pytest.mark.parametrize("name", [name for name in SUBJECTS if name not in WORKLOADS])
async def test_a_rate_limit_is_kept_by_joining_more_requests_into_each_call(name):
    dialect, workload, *_ = SUBJECTS[name]
    asks = [workload.read(n) for n in range(60)]

    async def send_in_turn(n):
        await asyncio.sleep(n / 50)
        return await send(proxy.url, asks[n])

    settings = {"rate_limit": "2/1s", **workload.settings}
    with workload.emulator() as up, Proxy.to(dialect, up.url, **settings) as proxy:
        started = time.monotonic()
        answers = await asyncio.gather(*map(send_in_turn, range(len(asks))))
    assert all(map(workload.is_answer_to, asks, answers))
    # By when each call came at the earliest, which a busy machine cannot spoil.
    assert all(call.time - started >= n // 2 for n, call in enumerate(up.calls))
    assert len(up.calls) < len(asks) / 4


async def test_retries_are_off_by_default():
    with graph.emulator() as up, Proxy.to("graph", up.url, window=full_at(2)) as proxy:
        up.throttle = lambda _: "1.2"
        answers = await send_all(proxy.url, [graph.write(1), graph.write(2)])
    assert [(a.status, a.header("retry-after")) for a in answers] == [(429, "2")] * 2
    assert len(up.throttled) == 2


@pytest.mark.parametrize(
    ("retry_after", "attempts"),
    [("0", 3), ("", 3), ("60", 1), (email.utils.formatdate(2**32, usegmt=True), 1)],
)
@pytest.mark.parametrize("callers", [1, 2])
async def test_past_the_budget_or_the_timeout_the_caller_gets_the_429(
    retry_after, attempts, callers
):
    settings = {"throttle": {"retries": 2, "default_wait": "10ms"}, "timeout": "30s"}
    with graph.emulator() as up, Proxy.to("graph", up.url, **settings) as proxy:
        up.throttle = lambda _: retry_after
        answers = await send_all(proxy.url, [graph.write(n) for n in range(callers)])
    assert {(a.status, a.json()["error"]["code"]) for a in answers} == {(429, "TooManyRequests")}
    assert len(up.throttled) == attempts * callers


async def test_a_retry_that_may_have_run_is_not_reported_as_throttled():
    with graph.emulator() as up, Proxy.to("graph", up.url, throttle={"retries": 2}) as proxy:
        up.throttle, _ = throttle_first(1, "0")
        up.single_faults.extend([None, "reset_after"])
        assert (await send(proxy.url, graph.write(1))).json()["outcome"] == "unknown"


async def test_a_drain_does_not_wait_out_a_throttle():
    with graph.emulator() as up, Proxy.to("graph", up.url, throttle={"retries": 1}) as proxy:
        up.throttle = lambda _: "90"
        waiting = start(proxy, graph.write(1))
        await until(lambda: up.throttled and proxy.metric("queued_requests"), "the wait to begin")
        proxy.process.send_signal(signal.SIGTERM)
        assert (await waiting).status == 429
        proxy.process.wait(30)
