"""Every failure teaches something, and no more than it shows."""

import asyncio
import json

import pytest

from tests.emulators import Reply, json_reply
from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.bulk_workload import CREATE, BulkWorkload
from tests.proxy.limits.ledger import RESET, Ledger, read, write
from tests.support.client import Ask, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy
from tests.support.waiting import problem, until

from .harness import proxied, statuses, was_batched, window_of

EMBEDDINGS = SUBJECTS["embeddings"].workload
WRITES = BulkWorkload(endpoints=[{**CREATE, "atomic": False}])
UNAVAILABLE = "direct; reason=batch_unavailable"


@pytest.mark.parametrize("fault", ["reset_after", "stall"])
@pytest.mark.parametrize(("make", "rounds"), [("write", 1), ("read", 3)])
async def test_batches_that_get_no_reply_end_in_direct_calls(fault, make, rounds):
    graph = SUBJECTS["graph"].workload
    make = getattr(graph, make)
    window = window_of(2) | {"max_wait": "700ms"}
    with proxied("graph", window, timeout="1s") as (up, proxy):
        up.faults.extend([fault] * 10)
        for n in range(rounds):
            await send_all(proxy.url, [make(2 * n), make(2 * n + 1)])
        await until(lambda: proxy.events("batching_suspended"), "the fallback")
        asks = [make(100), make(101)]
        answers = await send_all(proxy.url, asks)
    assert all(map(graph.is_answer_to, asks, answers))
    assert (len(up.batches), answers[0].how) == (rounds, UNAVAILABLE)


async def test_writes_are_batched_again_long_before_probe_interval():
    faults = [RESET]
    with (
        Ledger(fault=lambda work: faults.pop() if faults else None) as up,
        Proxy.to("graph", up.url, window=window_of(2), probe_interval="1h") as proxy,
    ):
        assert statuses(await send_all(proxy.url, [write(1), write(2)])) == [502] * 2
        assert all(map(was_batched, await send_all(proxy.url, [read(1), read(2)])))
        await until(lambda: not proxy.metric("batching_suspended"), "the time to probe")
        assert all(map(was_batched, await send_all(proxy.url, [write(3), write(4)])))
        assert len(proxy.events("batching_resumed")) == 1


@pytest.mark.parametrize("outage", [*map(reply, (404, 500, 502, 503)), RESET], ids=repr)
async def test_an_outage_of_every_call_is_not_held_against_batching(outage):
    is_down = True

    def script(request):
        if is_down:
            return None if outage == RESET else outage
        count = len(json.loads(request.body)["input"])
        return reply(body={"data": [{"index": n, "embedding": [0.5]} for n in range(count)]})

    asks = [EMBEDDINGS.embed([f"text {n}"]) for n in range(6)]
    with Origin(script) as origin, Proxy.to("embeddings", origin.url, window=window_of(6)) as proxy:
        for _ in range(5):
            assert min(statuses(await send_all(proxy.url, asks))) >= 400
        is_down = False
        assert {answer.how for answer in await send_all(proxy.url, asks)} == {"batched; size=6"}
        assert not proxy.events("batching_suspended")


async def test_one_credential_s_invalid_writes_send_no_other_credential_direct():
    workload = WRITES
    with proxied("bulk", window_of(2), workload=workload) as (_, proxy):
        for shape in "abcd":
            invalid = Ask("POST", "/users", workload.headers("careless"), {shape: 1})
            answers = await send_all(proxy.url, [invalid] * 2)
            assert {problem(answer)[2] for answer in answers} == {"unknown"}
        assert all(map(was_batched, await send_all(proxy.url, map(workload.write, (1, 2)))))


@pytest.mark.parametrize("retries", [0, 2])
@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("name", ["embeddings", "graph"])
async def test_a_long_wait_that_only_batches_get_is_not_believed(name, status, retries):
    workload = SUBJECTS[name].workload
    window = {"mode": "fixed", "max_wait": "1s", "max_requests": 2}
    with proxied(name, window, throttle={"retries": retries}, max_in_flight=1) as (up, proxy):
        up.turn_away = lambda call: Reply(status, {"Retry-After": "86400"})
        for asks in ([*map(workload.read, (1, 2))], [workload.read(3)]):
            assert all(map(workload.is_answer_to, asks, await send_all(proxy.url, asks)))
        assert not proxy.metric("learned_pace_calls_per_second")


async def test_a_long_wait_that_a_single_call_gets_too_pauses_the_lane():
    with (
        Ledger(fault=lambda work: reply(429, {"Retry-After": "86400"})) as up,
        Proxy.to("graph", up.url, window=window_of(3), throttle={"retries": 2}) as proxy,
    ):
        first = await send_all(proxy.url, map(read, range(3)))
        later = await send_all(proxy.url, map(read, range(3)))
    assert {(answer.status, answer.header("retry-after")) for answer in first} == {(429, "86400")}
    assert ({problem(answer)[1] for answer in later}, up.sizes) == ({"rate_limited"}, [3, 1])


@pytest.mark.parametrize(("status", "make"), [(429, read), (503, read), (503, write)])
async def test_a_short_wait_that_never_helps_a_batch_ends_in_direct_calls(status, make):
    def fault(work):
        return reply(status, {"Retry-After": "1"}) if work.is_batch else None

    with Ledger(fault=fault) as up, Proxy.to("graph", up.url, window=window_of(2)) as proxy:
        for _ in range(30):
            answers = await send_all(proxy.url, [make(1), make(2)])
            if answers[0].how == UNAVAILABLE:
                break
            await asyncio.sleep(0.3)
    assert [(answer.status, answer.how) for answer in answers] == [(200, UNAVAILABLE)] * 2


@pytest.mark.parametrize(
    ("refusal", "status"),
    [
        (Reply(401, {"WWW-Authenticate": 'Bearer error="invalid_token"'}), 401),
        (Reply(503, {"Retry-After": "86400"}), 502),
    ],
    ids=["401", "503"],
)
async def test_writes_that_cannot_be_tried_alone_leave_later_single_calls_working(refusal, status):
    window = window_of(2) | {"max_wait": "1s"}
    with proxied("bulk", window, workload=WRITES, throttle={"retries": 1}) as (up, proxy):
        up.turn_away = lambda call: refusal
        assert statuses(await send_all(proxy.url, map(WRITES.write, (1, 2)))) == [status] * 2
        (single,) = await send_all(proxy.url, [WRITES.write(3)])
    assert (single.status, single.how == UNAVAILABLE) == (201, status == 401)


async def test_one_write_s_error_about_a_list_of_its_own_sets_no_size_limit():
    errors = [json_reply(400, {"error": "tags may hold at most 2 items"})]
    with proxied("bulk", window_of(6), workload=WRITES, probe_interval=0) as (up, proxy):
        up.turn_away = lambda call: errors.pop() if errors else None
        assert statuses(await send_all(proxy.url, map(WRITES.write, range(6)))) == [502] * 6
        later = await send_all(proxy.url, map(WRITES.write, range(6, 12)))
    assert {answer.how for answer in later} == {"batched; size=6"}


@pytest.mark.parametrize("padding", [0, 300_000])
async def test_a_reply_that_is_reviewed_reaches_its_caller_whole(padding):
    body = {"outputs": [{"name": "y", "shape": [3], "data": [1, 2, 3]}], "note": "x" * padding}
    ask = SUBJECTS["open-inference"].workload.read(1)
    with (
        Origin(lambda _: reply(body=body)) as origin,
        Proxy.to("open-inference", origin.url, models=["scorer"]) as proxy,
    ):
        (answer,) = await send_all(proxy.url, [ask])
        assert answer.json() == body
        assert padding or proxy.metric("batching_suspended") == 1
