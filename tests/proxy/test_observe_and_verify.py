"""The safe ways to try the proxy: `window.mode: observe` and `verify_reads`."""

import asyncio
import itertools
import json
import random

import pytest

from tests.emulators.workloads import WORKLOADS
from tests.support.client import Ask, connect, encode, read_answer, send, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import FIXED_WINDOW, Proxy
from tests.support.waiting import full_at, until

graph = WORKLOADS["graph"]


async def test_observing_batches_holds_and_refuses_nothing():
    settings = {"window": {"mode": "observe"}, "rate_limit": "1/1h", "max_buffered_bytes": 30}
    asks = [*map(graph.write, range(10)), *map(graph.read, range(10))]
    with graph.emulator() as up, Proxy.to("graph", up.url, max_in_flight=1, **settings) as proxy:
        up.hold()
        answers = asyncio.create_task(send_all(proxy.url, asks))
        await until(lambda: len(up.calls) == 20, "all to be in flight at once")
        up.release()
        assert all(map(graph.is_answer_to, asks, await answers))
    assert not up.batches
    assert {answer.how for answer in (await answers)[10:]} == {"direct; reason=observe"}


@pytest.mark.parametrize("dialect", ["graph", "dataverse"])
async def test_observing_foresees_the_calls_of_a_batched_run(dialect):
    """Both proxies get the same open-loop load at the same time, so a busy machine slows both."""
    workload, rng = WORKLOADS[dialect], random.Random(1)
    offsets = list(itertools.accumulate(rng.expovariate(100) for _ in range(300)))

    async def call(proxy, n):
        reader, writer = await connect(proxy.url)
        await asyncio.sleep(1 + offsets[n])
        unbatchable = Ask("GET", "/elsewhere", workload.headers("a"))
        writer.write(encode(workload.read(n, "aab"[n % 3]) if n % 20 else unbatchable, "proxy"))
        await read_answer(reader)
        writer.close()

    with (
        workload.emulator() as one,
        workload.emulator() as two,
        Proxy.to(dialect, one.url, window={"max_wait": "100ms"}) as real,
        Proxy.to(dialect, two.url, window={"max_wait": "100ms", "mode": "observe"}) as observer,
    ):
        one.latency = two.latency = 0.2
        await asyncio.gather(*(call(p, n) for n in range(300) for p in (real, observer)))
        foreseen = observer.metric("observed_calls_total")
    assert len(two.calls) == 300
    assert len(one.calls) < 150
    assert foreseen == pytest.approx(len(one.calls), rel=0.25)


def service_whose_batch_differs(batched_record, direct_record):
    def script(request):
        if b"$batch" not in request.target:
            return reply(body=direct_record())
        parts = json.loads(request.body)["requests"]
        entries = [{"id": part["id"], "status": 200, "body": batched_record} for part in parts]
        return reply(body={"responses": entries})

    return Origin(script)


async def verified(proxy, count):
    await until(lambda: proxy.metric("verified_total") == count, f"{count} comparisons")
    return {r: proxy.metric("verified_total", result=r) for r in ("same", "differs", "failed")}


async def test_a_planted_difference_is_found_and_logged_without_its_values():
    ticks = itertools.count()
    batched = {"id": 1, "a/b": [1, {"mail": "hush"}], "time": -1}

    def direct():
        return {"id": 1, "a/b": [1, {"mail": "hush!"}], "extra": "hush", "time": next(ticks)}

    asks = [Ask("GET", "/v1.0/users/1?q=hush"), Ask("PATCH", "/v1.0/groups/2", {}, {})]
    with (
        service_whose_batch_differs(batched, direct) as origin,
        Proxy.to("graph", origin.url, window=full_at(2), verify_reads="100%") as proxy,
    ):
        read, _ = await send_all(proxy.url, asks)
        assert await verified(proxy, 1) == {"same": 0, "differs": 1, "failed": 0}
        (logged,) = proxy.events("read_differs")
        assert "hush" not in proxy.log_text + proxy.admin("/status.json")
    assert read.json() == batched
    assert (logged["request"], logged["places"]) == ("GET /*/users/*", ["/a~1b/1/mail", "/extra"])
    assert [request.method for request in origin.requests] == ["POST", "GET", "GET"]


async def test_a_read_beside_a_write_to_the_same_thing_proves_nothing():
    asks = [Ask("GET", "/v1.0/users/1"), Ask("PATCH", "/v1.0/users/1", {}, {})]
    with (
        service_whose_batch_differs({"n": 1}, lambda: {"n": 2}) as origin,
        Proxy.to("graph", origin.url, window=full_at(2), verify_reads="100%") as proxy,
    ):
        await send_all(proxy.url, asks)
        assert await verified(proxy, 1) == {"same": 0, "differs": 0, "failed": 1}


async def test_a_refused_direct_read_is_not_taken_for_a_write_that_never_ends():
    def script(request):
        if b"bulk" in request.target:
            return reply(body=json.dumps([{"label": "batched"}] * 4).encode())
        return reply(body={"label": "direct"}) if request.header("authorization") else reply(401)

    def classify(n, headers):
        return Ask("POST", "/classify", headers, {"n": n})

    endpoint = {"call": "POST /classify", "bulk": "POST /bulk", "key": "position", "read": True}
    endpoint |= {"item": "{body}", "into": "", "results": ""}
    settings = {"endpoints": [endpoint], "window": full_at(4), "verify_reads": "100%"}
    with Origin(script) as origin, Proxy.to("bulk", origin.url, **settings) as proxy:
        assert (await send(proxy.url, classify(0, {"Coalescer-Bypass": "1"}))).status == 401
        await send_all(proxy.url, [classify(n, {"Authorization": "a"}) for n in range(4)])
        assert await verified(proxy, 4) == {"same": 0, "differs": 4, "failed": 0}


async def test_verifying_leaves_scarce_calls_to_callers():
    settings = {"window": full_at(2), "verify_reads": "100%", "rate_limit": "4/1h"}
    with graph.emulator() as up, Proxy.to("graph", up.url, **settings) as proxy:
        for _ in range(4):
            answers = await send_all(proxy.url, [graph.read(1), graph.read(2)])
            assert [answer.status for answer in answers] == [200, 200]
            await asyncio.sleep(0.1)


@pytest.mark.parametrize("name", [name for name in WORKLOADS if name != "azure-blob"])
async def test_no_difference_is_reported_on_the_comparison_suite(name):
    workload = WORKLOADS[name]
    asks = workload.mix(random.Random(1), 120)
    settings = {"window": FIXED_WINDOW, "verify_reads": "100%", **workload.settings}
    with workload.emulator() as up:
        with Proxy.to(getattr(workload, "dialect", name), up.url, **settings) as proxy:
            await send_all(proxy.url, asks)
            await send(proxy.url, workload.read(1))
            await until(lambda: proxy.metric("verified_total", result="same"), "a comparison")
            proxy.process.terminate()  # a drain finishes those that wait
            await asyncio.to_thread(proxy.process.wait, 30)
            assert proxy.events("read_differs") == []
        assert all(workload.times_ran(up, n) <= 1 for n in range(120))


async def test_observing_says_why_nothing_would_be_saved():
    asks = [Ask("GET", "/v1.0/me", {**graph.headers("a"), "X-Step": n}) for n in range(30)]
    with graph.emulator() as up, Proxy.to("graph", up.url, window={"mode": "observe"}) as proxy:
        up.hold()
        answers = asyncio.create_task(send_all(proxy.url, asks))
        await until(lambda: proxy.metric("observed_calls_total") == 30, "all to be counted")
        up.release()
        await answers
        causes = json.loads(proxy.admin("/status.json"))["targets"][0]["direct_causes"]
        (said,) = proxy.events("header_splits_batches")
    assert said["headers"] == ["x-step"]
    assert [cause["count"] for cause in causes if cause["reason"] == "alone"] == [30]
