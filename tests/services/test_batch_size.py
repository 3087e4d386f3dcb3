"""A batch that is too large for the server, or for what its quota has left."""

import pytest

from tests.emulators import Reply, json_reply
from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.bulk_workload import CREATE, BulkWorkload
from tests.emulators.json_rpc import failure
from tests.support.client import send_all
from tests.support.waiting import problem

from .harness import proxied, statuses, was_batched, window_of

RPC = SUBJECTS["json-rpc"].workload
TEN_AT_MOST = "maximum 10 calls in 1 batch"
REFUSALS = {
    "null id": lambda ids: json_reply(200, failure(-32014, TEN_AT_MOST)),
    "in an array": lambda ids: json_reply(200, [failure(-32014, TEN_AT_MOST)]),
    "first id": lambda ids: json_reply(200, [failure(-32600, "batch too large", ids[0])]),
    "each id": lambda ids: json_reply(429, [failure(31, TEN_AT_MOST, each) for each in ids]),
    "503": lambda ids: json_reply(503, failure(-32005, "Batch size limit exceeded")),
    "no batch named": lambda ids: json_reply(500, failure(-32000, "too many calls")),
    "a bare text": lambda ids: json_reply(200, {"error": "The batch request was too large"}),
    "a page": lambda ids: Reply(413, {}, b"<title>413 Request Entity Too Large</title>"),
    "no cause given": lambda ids: json_reply(200, failure(-31999, "Please upgrade your plan")),
}


def sizes_of(batches):
    return [len(call.parts) or call.body.count(b'"jsonrpc"') for call in batches]


async def test_however_a_json_rpc_array_is_refused_each_write_runs_once_and_later_ones_fit():
    with proxied("json-rpc", window_of(20)) as (up, proxy):
        up.most_calls, first = 10, 0
        for lane, up.refuses_with in REFUSALS.items():
            for _ in range(2):
                asks, before = [RPC.write(first + n, lane) for n in range(20)], len(up.batches)
                answers, first = await send_all(proxy.url, asks), first + 20
                assert all(map(RPC.is_answer_to, asks, answers)), lane
            assert sizes_of(up.batches[before:]) == [10, 10], lane
        assert not proxy.events("batching_suspended")
    assert [RPC.times_ran(up, n) for n in range(first)] == [1] * first


async def test_one_error_for_a_json_rpc_array_that_ran_is_no_reason_to_send_it_again():
    errors = [(-32011, "The batch response was too large"), (-32603, "Oops"), (-32000, "Oops")]
    with proxied("json-rpc", window_of(3), probe_interval=0) as (up, proxy):
        for n, error in enumerate(errors):
            up.spoil = lambda _, error=error: json_reply(200, failure(*error)).body
            answers = await send_all(proxy.url, [RPC.write(3 * n + each) for each in range(3)])
            assert {problem(answer)[::2] for answer in answers} == {(502, "unknown")}
    assert [RPC.times_ran(up, n) for n in range(9)] == [1] * 9


@pytest.mark.parametrize(
    ("name", "status", "workload"),
    [
        ("graph", 400, None),
        ("embeddings", 413, None),
        ("bulk", 422, BulkWorkload(endpoints=[{**CREATE, "atomic": False}])),
    ],
)
async def test_other_dialects_keep_under_a_size_that_was_refused(name, status, workload):
    refusal = json_reply(status, {"error": "A batch may hold at most 4 requests."})
    workload = workload or SUBJECTS[name].workload
    with proxied(name, window_of(8), workload=workload) as (up, proxy):
        up.turn_away = lambda call: refusal if len(call.parts) > 4 else None
        for first in (0, 8):
            asks = [workload.write(first + n) for n in range(8)]
            answers = await send_all(proxy.url, asks)
            assert all(map(workload.is_answer_to, asks, answers))
            assert all(map(was_batched, answers))
    assert sizes_of(up.batches) == [8, 4, 4, 4, 4]


@pytest.mark.parametrize(
    ("name", "message", "passed"),
    [
        ("embeddings", "Rate limit reached on tokens per min.", [10, 10, 4]),
        ("embeddings", "Slow down.", [0, 10, 10, 4]),
        ("json-rpc", "Out of compute units.", [10, 10, 4]),
        ("bulk", "Slow down.", [0, 10, 10, 4]),
    ],
)
async def test_callers_who_retry_together_use_all_that_a_quota_has_left(name, message, passed):
    workload = SUBJECTS[name].workload
    asks, counts = [workload.write(n) for n in range(24)], []
    window = {"mode": "fixed", "max_wait": "700ms", "max_requests": 24}
    with proxied(name, window) as (up, proxy):
        up.quota_message = message
        while asks and len(counts) < 5:
            up.quota = 10
            answers = await send_all(proxy.url, asks)
            refused = [
                ask for ask, answer in zip(asks, answers, strict=True) if answer.status == 429
            ]
            counts.append(sum(map(workload.is_answer_to, asks, answers)))
            assert counts[-1] + len(refused) == len(asks)
            asks = refused
    assert counts == passed
    assert [workload.times_ran(up, n) for n in range(24)] == [1] * 24


@pytest.mark.parametrize(("message", "calls"), [("Slow down.", 5), ("3 requests per min", 3)])
async def test_a_service_that_refuses_every_call_gets_at_most_one_more_for_a_batch(message, calls):
    workload = SUBJECTS["embeddings"].workload
    with proxied("embeddings", window_of(12)) as (up, proxy):
        up.quota, up.quota_message = 0, message
        for _ in range(3):
            assert statuses(await send_all(proxy.url, map(workload.read, range(12)))) == [429] * 12
    assert len(up.calls) == calls


async def test_the_proxy_s_own_retries_get_a_batch_through_a_smaller_quota():
    workload = SUBJECTS["embeddings"].workload
    asks = [*map(workload.read, range(12))]
    refusal = json_reply(429, {"error": "Too many tokens."}, {"Retry-After": "0"})
    with proxied("embeddings", window_of(12), throttle={"retries": 1}) as (up, proxy):
        up.turn_away = lambda call: refusal if len(call.parts) > 3 else None
        assert all(map(workload.is_answer_to, asks, await send_all(proxy.url, asks)))
    assert sizes_of(up.calls) == [12, 3, 3, 3, 3]
