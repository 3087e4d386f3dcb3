"""The `bulk` dialect through the proxy, in front of an emulated service."""

import asyncio
import json
from pathlib import Path

import aiohttp
import pytest
import yaml

from tests.emulators.bulk_workload import CREATE, LOOKUP, PREDICT, BulkWorkload
from tests.emulators.messages import Result, json_reply
from tests.emulators.workloads import AWKWARD_NAMES, escaped
from tests.support.client import Ask, send_all
from tests.support.origin import Origin
from tests.support.proxy import FIXED_WINDOW, Proxy
from tests.support.waiting import problem

from .harness import proxied, send_and_compare, statuses, was_batched, window_of

ROOT = Path(__file__).parents[2]
PATH = "/v1/models/echo:predict"
workload = BulkWorkload()
TOKEN = workload.headers("a")


def endpoints_in(text):
    (target,) = yaml.safe_load(text)["targets"].values()
    return target["endpoints"]


def serving(*endpoints, window=FIXED_WINDOW, **settings):
    return proxied("bulk", window, workload=BulkWorkload(endpoints=[*endpoints]), **settings)


def predict(*rows):
    return Ask("POST", PATH, TOKEN, {"instances": [*rows]})


async def test_the_lookup_example_with_misses_awkward_ids_and_long_urls():
    names = [*AWKWARD_NAMES, "missing", "item-1,item-2", "item-1"]
    asks = [Ask("GET", f"/users/{escaped(name)}", TOKEN) for name in names]
    asks += [Ask("GET", f"/users/item-{n}?market=de", TOKEN) for n in range(4)]
    long_names = [f"{n:0100}" for n in range(50)]
    asks += [Ask("GET", f"/users/{name}", TOKEN) for name in long_names]
    twin = workload.emulator()
    with serving(*endpoints_in((ROOT / "config/lookup.yaml").read_text())) as (up, proxy):
        for name in long_names:
            up.add_user(name)
            twin.add_user(name)
        answers = await send_and_compare(up, proxy, twin, asks)
    assert sum(map(was_batched, answers)) > len(asks) * 0.8
    assert 1800 < max(len(call.target) for call in up.calls) <= 2000


async def test_max_items_counts_rows():
    asks = [predict(n, n) for n in range(6)]
    with serving({**PREDICT, "max_items": 5}) as (up, proxy):
        await send_and_compare(up, proxy, workload.emulator(), asks)
    assert max(len(call.json_object()["instances"]) for call in up.calls) == 4


async def test_a_miss_that_fails_the_call_is_no_missing_endpoint():
    with serving(LOOKUP, window=window_of(3)) as (up, proxy):
        up.fails_on_a_miss = True
        for n in range(5):
            asks = [workload.read(1), Ask("GET", f"/users/missing-{n}", TOKEN), workload.read(2)]
            assert statuses(await send_all(proxy.url, asks)) == [200, 404, 200]
        assert all(map(was_batched, await send_all(proxy.url, map(workload.read, range(3)))))
        assert not proxy.events("batching_suspended")


async def test_nobody_gets_the_error_of_a_joined_call():
    asks = [predict(text) for text in ("private", "bad-1", "good", "bad-2")]
    with serving(PREDICT, window=window_of(4)) as (up, proxy):
        answers = await send_and_compare(up, proxy, workload.emulator(), asks)
    assert len(up.calls[0].json_object()["instances"]) == 4
    assert statuses(answers) == [200, 500, 200, 500]


@pytest.mark.parametrize("keeps_connection", [True, False])
async def test_one_caller_with_bad_rows_does_not_send_everyone_direct(keeps_connection):
    callers, rounds = 16, 10

    async def call(session, row):
        async with session.post(proxy.url + PATH, json={"instances": [row]}) as answer:
            body = await answer.json()
            assert answer.status == 500 if "bad" in row else body["predictions"] == [row]

    def session():
        connector = aiohttp.TCPConnector(force_close=not keeps_connection)
        return aiohttp.ClientSession(headers=TOKEN, connector=connector)

    with serving(PREDICT, window={"mode": "fixed", "max_wait": "100ms"}) as (up, proxy):
        sessions = [session() for _ in range(callers)]
        for turn in range(rounds):
            rows = [f"{'good' if n else 'bad'}-{turn}-{n}" for n in range(callers)]
            await asyncio.gather(*map(call, sessions, rows))
        for each in sessions:
            await each.close()
        assert not proxy.events("batching_suspended")
    sent = [json.loads(call.body)["instances"] for call in up.calls]
    good_alone = sum(len(rows) == 1 and "good" in rows[0] for rows in sent)
    assert good_alone < (callers - 1) * rounds / 3
    assert len(sent) < callers * rounds * (0.3 if keeps_connection else 0.7)


async def test_a_row_that_the_server_drops_does_not_send_everyone_direct():
    asks = [predict(f"row-{n}" if n else "dropped") for n in range(16)]
    with serving(PREDICT, window=window_of(16)) as (up, proxy):
        for _ in range(5):
            answers = await send_and_compare(up, proxy, workload.emulator(), asks)
            assert sum(map(was_batched, answers)) == 12
        assert "found 15 for 16 items" in proxy.log_text


async def test_a_bulk_write_that_stopped_half_way_is_not_sent_again():
    asks = [workload.write(1), Ask("POST", "/users", TOKEN, {"name": "item-1"}), workload.write(2)]
    with serving({**CREATE, "atomic": False}, window=window_of(3)) as (up, proxy):
        up.is_atomic = False
        answers = await send_all(proxy.url, asks)
    assert {(answer.status, answer.json()["outcome"]) for answer in answers} == {(502, "unknown")}
    assert len(up.calls) == 1


async def test_after_an_atomic_write_is_refused_each_caller_gets_its_own_answer():
    asks = [workload.write(1), Ask("POST", "/users", TOKEN, {"name": "item-1"}), workload.write(2)]
    with serving(CREATE, window=window_of(3)) as (up, proxy):
        answers = await send_and_compare(up, proxy, workload.emulator(), asks)
    assert statuses(answers) == [201, 409, 201]
    assert [workload.times_ran(up, n) for n in (1, 2)] == [1, 1]


@pytest.mark.parametrize(
    ("mistake", "logged"),
    [({"results": "/people"}, "/people"), ({"bulk": "POST /users/batchGte"}, "check `bulk`")],
)
async def test_a_wrong_endpoint_costs_only_batching_and_the_log_says_why(mistake, logged):
    asks = [workload.read(1), workload.read(2)]
    with serving({**LOOKUP, **mistake}, window=window_of(2)) as (_, proxy):
        for _ in range(5):
            answers = await send_all(proxy.url, asks)
            assert all(map(workload.is_answer_to, asks, answers))
        assert answers[0].how == "direct; reason=batch_unavailable"
        assert logged in proxy.log_text


async def test_a_prediction_of_nulls_is_asked_for_directly():
    asks = [predict(text) for text in ("good", "overflows", "fine")]
    with serving(PREDICT, window=window_of(3)) as (up, proxy):
        answers = await send_and_compare(up, proxy, workload.emulator(), asks)
    assert [*map(was_batched, answers)] == [True, False, True]


async def test_a_result_that_stands_for_a_429_is_asked_for_directly():
    def throttle_first(results):
        user = json.loads(results[0].reply.body)
        return [Result(None, json_reply(200, {"id": user["id"], "code": 429})), *results[1:]]

    with serving(LOOKUP, window=window_of(3)) as (up, proxy):
        up.rearrange = throttle_first
        answers = await send_and_compare(
            up, proxy, workload.emulator(), [*map(workload.read, range(3))]
        )
    assert sum(map(was_batched, answers)) == 2


async def test_a_write_s_result_that_stands_for_a_429_is_not_called_a_success():
    with serving(CREATE, window=window_of(2)) as (up, proxy):
        up.rearrange = lambda results: [Result(None, json_reply(200, {"code": 429})), results[1]]
        answers = await send_all(proxy.url, map(workload.write, range(2)))
    assert [problem(a) for a in answers if a.status != 201] == [(502, "bad_reply", "unknown")]


@pytest.mark.parametrize(
    ("member", "is_batched"),
    [({"error": 0.03}, True), ({"success": False}, True), ({"error": "Out of memory"}, False)],
    ids=str,
)
async def test_a_prediction_is_asked_for_again_only_if_it_describes_an_error(member, is_batched):
    with serving(PREDICT, window=window_of(2)) as (up, proxy):
        up.rearrange = lambda rows: [{"row": row, **member} for row in rows]
        answers = await send_all(proxy.url, [predict("a"), predict("b")])
    assert [*map(was_batched, answers)] == [is_batched] * 2


@pytest.mark.parametrize("headers", [{}, {"Coalescer-Bypass": "1"}], ids=["excluded", "bypassed"])
async def test_a_write_that_is_kept_out_for_looking_like_a_read_is_sent_once(headers):
    endpoint = {**LOOKUP, "call": "POST /users/{id}", "bulk": "POST /lookup", "read": True}
    settings = {"endpoints": [endpoint], "exclude": [] if headers else ["POST /users/create"]}
    with Origin(lambda _: None) as origin, Proxy.to("bulk", origin.url, **settings) as proxy:
        (answer,) = await send_all(proxy.url, [Ask("POST", "/users/create", headers)])
    assert (problem(answer), len(origin.requests)) == ((502, "upstream_broke", "unknown"), 1)


@pytest.mark.parametrize(
    ("endpoint", "make"),
    [
        (LOOKUP, workload.read),
        (CREATE, workload.write),
        (PREDICT, lambda n: predict(f"row-{n}")),
    ],
    ids=["lookup", "write", "join"],
)
async def test_with_no_key_a_server_s_own_order_mixes_nobody_up_and_stops_the_batching(
    endpoint, make
):
    settings = {"window": window_of(6), "probe_interval": 0}
    with serving({**endpoint, "key": None}, **settings) as (up, proxy):
        up.rearrange = lambda results: results[1:] + results[:1]
        await send_and_compare(up, proxy, workload.emulator(), [*map(make, range(9, 3, -1))])
        (later,) = await send_all(proxy.url, [make(1)])
        (notice,) = proxy.events("batching_suspended")
        assert notice["detail"] in json.loads(proxy.admin("/status.json"))["targets"][0]["notices"]
        assert proxy.metric("batching_suspended") == 1
        assert len(proxy.events("doubtful_setting")) == (endpoint is not PREDICT)
    assert later.how == "direct; reason=batch_unavailable"
    assert "`key: position`" in notice["detail"]
    assert all(workload.times_ran(up, n) <= 1 for n in range(10))


async def test_with_no_key_a_write_whose_result_is_lost_among_the_others_is_in_doubt():
    asks = [*map(workload.write, range(3))]
    with serving({**CREATE, "key": None}, window=window_of(3)) as (up, proxy):
        assert all(map(was_batched, await send_all(proxy.url, map(workload.write, (7, 8, 9)))))
        up.rearrange = lambda results: [results[1], *results[1:]]
        answers = await send_all(proxy.url, asks)
    assert [problem(a) for a in answers if a.status != 201] == [(502, "bad_reply", "unknown")]
    assert sum(map(workload.is_answer_to, asks, answers)) == 2
    assert [workload.times_ran(up, n) for n in range(3)] == [1] * 3


async def test_a_neighbour_s_500_that_closes_the_connection_fails_nobody_else():
    asks = [predict(text) for text in ("a", "b", "c", "bad")]
    with serving(PREDICT, window=window_of(4), max_in_flight=1) as (up, proxy):
        up.closes_after_500 = True
        assert statuses(await send_all(proxy.url, asks)) == [200, 200, 200, 500]
        await send_all(proxy.url, asks[3:] * 4)
        (write,) = await send_all(proxy.url, [Ask("DELETE", "/users/item-1", TOKEN)])
    assert write.status == 204
