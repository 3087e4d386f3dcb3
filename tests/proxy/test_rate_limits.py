"""Rate limits, pauses and priorities, as the upstream sees them."""

import asyncio
import time
from dataclasses import replace

import pytest

from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.workloads import WORKLOADS
from tests.proxy.test_groups import group
from tests.proxy.test_reload import reload
from tests.support.client import Ask, send, send_all
from tests.support.forwarding import ask_through
from tests.support.origin import Origin, reply
from tests.support.proxy import FIXED_WINDOW, Proxy
from tests.support.waiting import at_rest, full_at, problem, queued, start, start_in_order, until
from tests.unit.dialects.kit import http_part, multipart_reply

graph, dataverse, arm = WORKLOADS["graph"], WORKLOADS["dataverse"], WORKLOADS["arm"]


def is_refusal(answer):
    return problem(answer) == (429, "rate_limited", "not_run") and (
        int(answer.header("retry-after")) > 500
    )


async def test_batches_direct_calls_and_resends_all_count_and_the_rest_are_refused_unrun():
    with (
        graph.emulator() as up,
        Proxy.to("graph", up.url, rate_limit="5/1h", window=full_at(2)) as proxy,
    ):
        await send(proxy.url, Ask("GET", "/v1.0/me/photo/$value", graph.headers("a")))
        up.faults.append("envelope_413")
        resent = await send_all(proxy.url, [graph.write(1), graph.write(2)])
        last = await send_all(proxy.url, [graph.write(3), graph.write(4)])
        late = [graph.write(5), Ask("GET", "/v1.0/me/photo/$value", graph.headers("a"))]
        late += group([graph.write(6), graph.write(7)], "ordered")
        refused = await send_all(proxy.url, late)
        assert len(up.calls) == 5
        assert proxy.metric("rate_limit_used_ratio") == 1
        others = await send_all(proxy.url, [graph.write(n, "b") for n in (8, 9)])
        await at_rest(proxy)
    assert {answer.status for answer in (*resent, *last, *others)} == {201}
    assert all(map(is_refusal, refused))
    assert [graph.times_ran(up, n) for n in (5, 6, 7)] == [0, 0, 0]


@pytest.mark.parametrize("change", [{}, {"idle_timeout": "3s"}])
async def test_one_limit_can_cover_all_credentials_and_outlives_a_reload(change):
    settings = {"rate_limit": "2/1h", "rate_limit_scope": "target"}
    with graph.emulator() as up, Proxy.to("graph", up.url, **settings) as proxy:
        assert [(await send(proxy.url, graph.read(1, token))).status for token in "ab"] == [200] * 2
        await reload(proxy, rate_limit="3/1h", **change)
        assert (await send(proxy.url, graph.read(1, "c"))).status == 200
        assert is_refusal(await send(proxy.url, graph.read(1, "d")))


async def test_polls_count():
    settings = {"rate_limit": "1/1h", "window": full_at(21), **arm.settings}
    with arm.emulator() as up, Proxy.to("arm", up.url, **settings) as proxy:
        answers = await send_all(proxy.url, [arm.read(n) for n in range(21)])
    assert len(up.calls) == 1
    assert all(answer.status in (200, 429) for answer in answers)
    assert any(answer.status == 429 for answer in answers)


@pytest.mark.parametrize(("window", "sizes"), [({}, [30]), ({"max_requests": 15}, [15, 15])])
async def test_while_calls_are_scarce_a_window_grows_unless_its_size_was_set(window, sizes):
    settings = {"rate_limit": "1/2s", "window": window}
    with dataverse.emulator() as up, Proxy.to("dataverse", up.url, **settings) as proxy:
        began = time.monotonic()
        await send(proxy.url, dataverse.read(0))
        asks = [dataverse.write(n) for n in range(30)]
        answers = await send_all(proxy.url, asks)
        assert proxy.metric("holds_total", reason="rate_limit") == 30
    assert all(map(dataverse.is_answer_to, asks, answers))
    assert [len(batch.parts) for batch in up.batches] == sizes
    assert up.ledger[-1].time - began >= 2 * len(sizes)


async def test_dataverse_counts_its_published_pace_and_none_switches_that_off():
    for setting, used in (({}, 3 / 6000), ({"rate_limit": "none"}, 0)):
        with dataverse.emulator() as up, Proxy.to("dataverse", up.url, **setting) as proxy:
            for ask in (
                dataverse.read(1),
                dataverse.write(1),
                Ask("GET", "/x", dataverse.headers("a")),
            ):
                await send(proxy.url, ask)
            assert proxy.metric("rate_limit_used_ratio") == pytest.approx(used)


async def test_a_throttled_batch_call_pauses_its_lane_and_no_other():
    times = []

    def script(request):
        times.append((time.monotonic(), request.header("authorization")))
        return reply(429, {"Retry-After": "2"}) if len(times) == 1 else reply(404)

    settings = {"throttle": {"retries": 1}, "window": FIXED_WINDOW}
    with Origin(script) as origin, Proxy.to("dataverse", origin.url, **settings) as proxy:
        throttled = [start(proxy, dataverse.read(n)) for n in (1, 2)]
        await until(lambda: times and proxy.metric("queued_requests") == 2, "the throttle")
        newcomer = start(proxy, dataverse.read(3))
        await send(proxy.url, dataverse.read(4, "b"))
        assert {answer.status for answer in await asyncio.gather(newcomer, *throttled)} == {404}
    (began, token), (_, other), *later = times
    assert other != token
    assert all(when - began >= 2 for when, _ in later)


async def test_a_pause_past_the_timeout_refuses_newcomers_without_a_call():
    settings = {"throttle": {"retries": 1}, "window": full_at(2)}
    with (
        Origin(lambda _: reply(429, {"Retry-After": "3600"})) as origin,
        Proxy.to("dataverse", origin.url, **settings) as proxy,
    ):
        first = await send_all(proxy.url, [dataverse.write(1), dataverse.write(2)])
        assert is_refusal(await send(proxy.url, dataverse.write(3)))
        assert len(origin.requests) == 1
        await reload(proxy, throttle={"retries": 0})
        await send_all(proxy.url, [dataverse.write(4), dataverse.write(5)])
    assert [(answer.status, answer.header("retry-after")) for answer in first] == [
        (429, "3600")
    ] * 2
    assert len(origin.requests) == 2


@pytest.mark.parametrize("way", ["merged", "alone", "bypassed", "resent", "verified"])
async def test_a_429_pauses_its_lane_by_whichever_way_the_call_went(way):
    def script(request):
        if b"$batch" not in request.target:
            return reply(429, {"Retry-After": "3600"})
        return reply(413) if way == "resent" else batch_of_two

    kind = {"Content-Type": "multipart/mixed; boundary=edge"}
    batch_of_two = reply(200, kind, multipart_reply([http_part(200, "{}")] * 2).body)
    one, two = dataverse.read(1), dataverse.read(2)
    bypassed = Ask("GET", one.target, {**one.headers, "Coalescer-Bypass": "1"})
    asks = {"merged": [one, one], "alone": [one], "bypassed": [bypassed]}.get(way, [one, two])
    settings = {"throttle": {"retries": 1}, "window": FIXED_WINDOW, "verify_reads": "100%"}
    with Origin(script) as origin, Proxy.to("dataverse", origin.url, **settings) as proxy:
        answers = await send_all(proxy.url, asks)
        if way == "verified":
            await until(lambda: proxy.metric("verified_total", result="failed"), "a comparison")
        await at_rest(proxy)
        calls = len(origin.requests)
        assert is_refusal(await send(proxy.url, dataverse.read(3)))
        assert len(origin.requests) == calls
    assert ("merged" in [answer.how for answer in answers]) == (way == "merged")


@pytest.mark.parametrize("name", ["bulk", "embeddings", "json-rpc", "open-inference"])
async def test_a_bypassed_call_s_429_pauses_the_lanes_that_its_body_could_have_chosen(name):
    workload = SUBJECTS[name].workload
    write, settings = workload.write(1), {"throttle": {"retries": 1}, **workload.settings}
    bypassed = replace(write, headers={**write.headers, "Coalescer-Bypass": "1"})
    with (
        Origin(lambda _: reply(429, {"Retry-After": "3600"})) as origin,
        Proxy.to(name, origin.url, **settings) as proxy,
    ):
        await send(proxy.url, bypassed)
        assert is_refusal(await send(proxy.url, write))
        assert (await send(proxy.url, workload.write(1, "another"))).how == "direct; reason=alone"
    assert len(origin.requests) == 2


async def test_a_lane_that_goes_direct_keeps_to_its_pause():
    def script(request):
        return reply(404) if b"$batch" in request.target else reply(429, {"Retry-After": "3600"})

    settings = {"throttle": {"retries": 1}, "window": full_at(2)}
    with Origin(script) as origin, Proxy.to("dataverse", origin.url, **settings) as proxy:
        await send_all(proxy.url, [dataverse.write(1), dataverse.write(2)])
        calls = len(origin.requests)
        assert is_refusal(await send(proxy.url, dataverse.write(3)))
    assert len(origin.requests) == calls


async def test_a_full_queue_does_not_keep_a_poll_from_fetching_running_writes():
    settings = {"rate_limit": "99/1h", "window": full_at(21), "max_queued": 21, **arm.settings}
    with arm.emulator() as up, Proxy.to("arm", up.url, **settings) as proxy:
        up.hold()
        polled = [start(proxy, arm.read(n)) for n in range(21)]
        await until(lambda: up.calls, "the batch")
        others = [start(proxy, arm.read(n, "ab"[n % 2])) for n in range(21)]
        await queued(proxy, 21)
        up.release()
        assert {answer.how for answer in await asyncio.gather(*polled)} == {"batched; size=21"}
        for task in others:
            task.cancel()


async def test_a_step_that_finds_the_queue_full_fails_its_group_at_once():
    first, second = group([graph.write(1), graph.write(2)], "ordered")
    with graph.emulator() as up, Proxy.to("graph", up.url, max_queued=1) as proxy:
        (waiting,) = await start_in_order(proxy, [first])
        assert [(await send(proxy.url, second)).status, (await waiting).status] == [503, 424]


async def test_an_urgent_request_goes_in_the_next_batch():
    def at(priority, n):
        return replace(graph.read(n), headers={**graph.headers("a"), "Priority": priority})

    settings = {"max_in_flight": 1, "window": {**FIXED_WINDOW, "max_requests": 5}}
    with graph.emulator() as up, Proxy.to("graph", up.url, **settings) as proxy:
        up.hold()
        tasks = [start(proxy, at("u=7", 0))]
        await until(lambda: up.calls, "the slot to be taken")
        tasks += [start(proxy, at("u=7, i", n)) for n in range(1, 41)]
        await queued(proxy, 40)
        tasks += await start_in_order(proxy, [at("u=9", 41), at("i, u=0", 42)])
        up.release()
        assert {answer.status for answer in await asyncio.gather(*tasks)} == {200}
        assert proxy.metric("holds_total", reason="slot") >= 40
    assert [part.target.rpartition("-")[2] for part in up.batches[0].parts[:2]] == ["42", "41"]


async def test_a_latency_target_that_cannot_be_met_is_said_once_and_batching_goes_on():
    with (
        graph.emulator() as up,
        Proxy.to("graph", up.url, window={"target_latency": "5ms"}) as proxy,
    ):
        up.latency, deadline = 0.05, time.monotonic() + 60
        while not proxy.events("target_latency_missed") and time.monotonic() < deadline:
            await send_all(proxy.url, [graph.read(n) for n in range(20)])
        before = len(up.calls)
        for _ in range(3):
            await send_all(proxy.url, [graph.read(n) for n in range(20)])
        (said,) = proxy.events("target_latency_missed")
    assert "`window.target_latency`" in said["detail"]
    assert len(up.calls) - before < 30


async def test_a_throttled_call_pauses_its_lane_though_its_body_is_a_batch_reply():
    part = b"--e\r\nContent-Type: application/http\r\n\r\nHTTP/1.1 429 Slow\r\n\r\n{}\r\n--e--\r\n"
    headers = {"Content-Type": "multipart/mixed; boundary=e", "Retry-After": "600"}
    settings = {"throttle": {"retries": 1}, "window": full_at(4)}
    with (
        Origin(lambda _: reply(429, headers, part)) as up,
        Proxy.to("dataverse", up.url, **settings) as proxy,
    ):
        answers = await send_all(proxy.url, map(dataverse.read, range(4)))
    assert [answer.status for answer in answers] == [429] * 4
    assert len(up.requests) == 1


async def test_the_forward_port_counts_calls_to_the_hosts_other_paths(tmp_path):
    top = {"forward": {"listen": "127.0.0.1:0", "ca_dir": str(tmp_path)}}
    with Origin() as up, Proxy.to("odata", f"{up.url}/v2", rate_limit="2/1h", top=top) as proxy:
        to = f"127.0.0.1:{up.port}"
        asks = [Ask("GET", path) for path in ("/v1/a", "/v2/a", "/v1/a")]
        answers = [await ask_through(proxy.forward_url, to, ask, None) for ask in asks]
    assert len(up.requests) == 2
    assert is_refusal(answers[2])
    assert answers[2].how == "rejected; reason=rate_limited"
