"""The `json-rpc` dialect through a proxy process."""

import json
from dataclasses import replace

import pytest

from tests.emulators.array_workloads import JSON, SUBJECTS
from tests.support.client import Ask, send_all
from tests.support.waiting import problem

from .harness import proxied, send_and_compare, statuses, was_batched, was_kept_out, window_of

RPC = SUBJECTS["json-rpc"].workload
ALCHEMY = "Your app has exceeded its compute units per second capacity."


async def test_callers_with_the_same_id_get_their_own_results_and_their_id_as_written():
    ids = [b"0", b"0", b'"0"', b'"\\u0041\\/"', b"9007199254740992"]
    template = b'{"id": %b, "method": "item_get", "jsonrpc": "2.0", "params": ["item-%d"]}'
    headers = RPC.headers("a") | JSON
    asks = [Ask("POST", "/", headers, template % (own, n)) for n, own in enumerate(ids)]
    with proxied("json-rpc", window_of(len(ids))) as (up, proxy):
        answers = await send_all(proxy.url, asks)
    assert len(up.calls) == 1
    assert [answer.body for answer in answers] == [
        b'{"jsonrpc":"2.0","id":%b,"result":{"name":"item-%d"}}' % (own, n)
        for n, own in enumerate(ids)
    ]


async def test_params_arrive_byte_for_byte():
    params = b'{"name": "n%d", "exact": [1.10, 123456789012345678901234567890, "\\u00e9\xc3\xa9"]}'
    call = b'{"jsonrpc":"2.0","id":1,"method":"item_add","params":%b}' % params
    asks = [Ask("POST", "/", RPC.headers("a") | JSON, call % n) for n in range(2)]
    with proxied("json-rpc", window_of(2)) as (up, proxy):
        await send_all(proxy.url, asks)
    assert all(params % n in up.calls[0].body for n in range(2))


async def test_an_error_has_the_status_of_a_single_call_wherever_asking_again_is_safe():
    asks = [RPC.read(1), RPC.read(9999), RPC.call("item_missing", []), RPC.write(1)]
    twin = RPC.emulator()
    with proxied("json-rpc", window_of(4)) as (up, proxy):
        up.error_status = twin.error_status = 400
        answers = await send_and_compare(up, proxy, twin, asks)
    assert statuses(answers) == [200, 400, 400, 200]
    assert [*map(was_batched, answers)] == [True, False, False, True]


async def test_a_write_s_own_error_and_a_revert_are_not_asked_for_again():
    asks = [RPC.call("item_add", {"name": "item-1"}, id="mine"), RPC.call("item_revert", [])]
    with proxied("json-rpc", window_of(2), reads=["item_revert"]) as (up, proxy):
        await send_and_compare(up, proxy, RPC.emulator(), asks)
    assert len(up.calls) == 1


async def test_a_batch_that_runs_out_of_time_costs_reads_nothing_and_repeats_no_write():
    reads, writes = [RPC.read(n) for n in range(3)], [RPC.write(n) for n in range(3)]
    with proxied("json-rpc", window_of(6)) as (up, proxy):
        up.time_for = 1
        answers = await send_all(proxy.url, reads + writes)
    assert all(map(RPC.is_answer_to, reads, answers))
    assert sum(map(RPC.is_answer_to, writes, answers[3:])) == 1
    assert [problem(a)[::2] for a in answers if a.status != 200] == [(502, "unknown")] * 2
    assert sorted(RPC.times_ran(up, n) for n in range(3)) == [0, 1, 1]


@pytest.mark.parametrize(
    "limit",
    [
        {"most_calls": 1},
        {"takes_batches": False},
        *({"most_calls": 1, "refuses_each_with": status} for status in (429, 500)),
    ],
    ids=str,
)
async def test_a_refusal_in_json_rpc_s_own_form_is_nobody_s_answer_and_ends_in_a_fallback(limit):
    with proxied("json-rpc", window_of(2)) as (up, proxy):
        vars(up).update(limit)
        for first in range(0, 10, 2):
            asks = [RPC.write(n) for n in range(first, first + 2)]
            assert all(map(RPC.is_answer_to, asks, await send_all(proxy.url, asks)))
        (notice,) = proxy.events("batching_suspended")
    assert "window.max_requests" in notice["detail"]
    assert sum(b"item_add" in call.body for call in up.batches) == 3
    assert [RPC.times_ran(up, n) for n in range(10)] == [1] * 10


async def test_a_cached_entry_with_an_old_id_is_nobody_s_answer():
    with proxied("json-rpc", window_of(3)) as (up, proxy):
        up.cache = {}
        for numbers in ((1, 2, 3), (4, 1, 5), (3, 2, 1)):
            asks = [*map(RPC.read, numbers)]
            answers = await send_all(proxy.url, asks)
            assert all(map(RPC.is_answer_to, asks, answers))
            if 4 in numbers:
                assert [*map(was_batched, answers)] == [True, False, True]


async def test_a_write_that_the_node_skipped_gets_its_direct_answer():
    skipped = "MaxBatchResponseBodySize of 32768KB exceeded"
    errors = [
        {"code": -32005, "message": skipped},
        {"code": -32005, "message": "item_add", "data": skipped},
        {"code": 429, "message": ALCHEMY},
    ]
    with proxied("json-rpc", window_of(4)) as (up, proxy):
        for n, error in enumerate(errors):
            up.stops_after = 1, error
            asks = [*(RPC.write(3 * n + each) for each in range(3)), RPC.read(n)]
            answers = await send_and_compare(up, proxy, RPC.emulator(), asks)
            assert sum(map(was_batched, answers)) == 1
    assert [RPC.times_ran(up, n) for n in range(9)] == [1] * 9


async def test_an_entry_with_code_429_gets_the_status_of_a_single_call():
    with proxied("json-rpc", window_of(2)) as (up, proxy):
        up.stops_after = 0, {"code": 429, "message": ALCHEMY}
        up.throttle = lambda _: "7"
        answers = await send_all(proxy.url, [RPC.write(1), RPC.read(1)])
    assert [(a.status, a.header("retry-after")) for a in answers] == [(429, "7")] * 2
    assert len(up.batches) == 1


async def test_a_call_that_only_the_server_finds_unreadable_fails_only_its_caller():
    twice = json.dumps(RPC.write(9).body).replace('{"name"', '{"name": 1, "name"').encode()
    asks = [Ask("POST", "/", RPC.headers("a") | JSON, twice), RPC.write(1), RPC.read(1)]
    with proxied("json-rpc", window_of(3)) as (up, proxy):
        answers = await send_and_compare(up, proxy, RPC.emulator(), asks)
    assert answers[0].json()["error"]["code"] == -32700
    assert (len(up.batches[0].body) > len(twice), RPC.times_ran(up, 1)) == (True, 1)


async def test_a_batch_stays_under_the_size_that_servers_take():
    asks = [RPC.call("item_add", {"name": f"n{n}", "data": "0" * 450_000}) for n in range(6)]
    with proxied("json-rpc") as (up, proxy):
        answers = await send_all(proxy.url, asks)
    assert all(map(RPC.is_answer_to, asks, answers))
    assert max(len(call.parts) for call in up.calls) == 2


async def test_a_caller_s_own_array_and_an_excluded_method_pass_unchanged():
    array = Ask("POST", "/", RPC.headers("a"), [RPC.read(1).body, RPC.read(2).body])
    asks = [array, RPC.write(1), RPC.write(2)]
    with proxied("json-rpc", window_of(2), exclude_methods=["*_add"]) as (up, proxy):
        answers = await send_and_compare(up, proxy, RPC.emulator(), asks)
    assert all(map(was_kept_out, answers))
    assert sorted(call.body for call in up.calls) == sorted(
        json.dumps(a.body).encode() for a in asks
    )


async def test_keys_in_the_path_never_share_a_batch_or_reach_the_log():
    def keyed(key, n):
        return replace(RPC.read(n), target=f"/v3/hush{key}")

    with proxied("json-rpc", window_of(2), verify_reads="100%") as (up, proxy):
        for fault in (None, "missing_id", "html_page", "envelope_500"):
            up.faults.extend([fault] * 2)
            asks = [keyed(key, n) for key in "ab" for n in (1, 2)]
            assert all(map(RPC.is_answer_to, asks, await send_all(proxy.url, asks)))
        public = proxy.log_text + proxy.admin("/metrics") + proxy.admin("/status.json")
    assert {call.target for call in up.batches[:2]} == {"/v3/husha", "/v3/hushb"}
    assert "hush" not in public
