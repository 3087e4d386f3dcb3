"""A batch that is too large for the server, or for what its quota has left."""

import json
from dataclasses import replace

import pytest

from tests.emulators import Reply, json_reply
from tests.emulators.array_workloads import JSON, SUBJECTS
from tests.emulators.bulk_workload import CREATE, PREDICT, BulkWorkload
from tests.emulators.json_rpc import failure
from tests.support.client import Ask, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy
from tests.support.waiting import problem

from .harness import proxied, statuses, was_batched, window_of

RPC = SUBJECTS["json-rpc"].workload
TEN_AT_MOST = "maximum 10 calls in 1 batch"
ERIGON = "batch limit 10 exceeded (can increase by --rpc.batch.limit). Requested batch of size: 20"
BESU = "Number of requests exceeds max batch size"
REFUSALS = {
    "Base": lambda ids: json_reply(200, failure(-32014, TEN_AT_MOST)),
    "Erigon": lambda ids: json_reply(200, [failure(-32600, ERIGON, ids[0])]),
    "Besu": lambda ids: json_reply(200, failure(-32005, BESU)),
    "jsonrpsee": lambda ids: json_reply(200, failure(-32010, "The batch request was too large")),
    "in an array": lambda ids: json_reply(200, [failure(-32014, TEN_AT_MOST)]),
    "geth": lambda ids: json_reply(200, [failure(-32600, "batch too large", ids[0])]),
    "each id": lambda ids: json_reply(429, [failure(31, TEN_AT_MOST, each) for each in ids]),
    "Nethermind": lambda ids: json_reply(503, failure(-32005, "Batch size limit exceeded")),
    "no batch named": lambda ids: json_reply(500, failure(-32000, "too many calls")),
    "a bare text": lambda ids: json_reply(200, {"error": "The batch request was too large"}),
    "a page": lambda ids: Reply(413, {}, b"<title>413 Request Entity Too Large</title>"),
    "as invalid": lambda ids: json_reply(200, failure(-32600, "We take batches of up to 10")),
    "a gateway's": lambda ids: json_reply(422, {"message": "We take batches of up to 10"}),
    "a trace id": lambda ids: json_reply(
        200, {"id": None, "error": {"code": 1, "message": "Denied", "data": f"trace {ids[0]}"}}
    ),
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
    errors = [
        (-32011, "The batch response was too large"),
        (-32603, "Oops"),
        (-32000, "Oops"),
        (-32603, "Maximum call stack size exceeded at runBatch"),
        (-32603, "The mail provider's rate limit was reached"),
    ]
    with proxied("json-rpc", window_of(3), probe_interval=0) as (up, proxy):
        for n, error in enumerate(errors):
            up.spoil = lambda _, error=error: json_reply(200, failure(*error)).body
            answers = await send_all(proxy.url, [RPC.write(3 * n + each) for each in range(3)])
            assert {problem(answer)[::2] for answer in answers} == {(502, "unknown")}
    assert [RPC.times_ran(up, n) for n in range(15)] == [1] * 15


async def test_a_bulk_write_that_stopped_at_an_item_s_own_limit_is_not_sent_again():
    workload = BulkWorkload(endpoints=[{**CREATE, "atomic": False}])
    error = {"error": "Bulk create failed at item 3: name exceeds maximum length"}
    with proxied("bulk", window_of(5), workload=workload) as (up, proxy):
        up.turn_away = lambda _: json_reply(400, error)
        answers = await send_all(proxy.url, map(workload.write, range(5)))
    assert {problem(answer)[::2] for answer in answers} == {(502, "unknown")}
    assert len(up.calls) == 1


@pytest.mark.parametrize(
    ("status", "said"),
    [(422, "ensure this value has at most 3 items"), (413, "Request body too large: 2 MB at most")],
)
async def test_a_limit_that_one_request_was_over_by_itself_does_not_shrink_later_batches(
    status, said
):
    def script(request):
        rows = json.loads(request.body)["instances"]
        answer = {"detail": said} if "over" in rows else {"predictions": [0.5] * len(rows)}
        return reply(status if "over" in rows else 200, JSON, json.dumps(answer).encode())

    def predict(row):
        return Ask("POST", "/v1/models/m:predict", {}, {"instances": [row]})

    rows, settings = [f"row {n}" for n in range(12)], {"endpoints": [PREDICT]}
    with (
        Origin(script) as origin,
        Proxy.to("bulk", origin.url, window=window_of(12), **settings) as proxy,
    ):
        answers = await send_all(proxy.url, map(predict, ["over", *rows[1:]]))
        later = await send_all(proxy.url, map(predict, rows))
    assert statuses(answers) == [status, *[200] * 11]
    assert {answer.how for answer in later} == {"batched; size=12"}


async def test_two_callers_who_are_too_many_together_are_not_joined_again():
    workload = SUBJECTS["embeddings"].workload
    refusal = json_reply(413, {"error": "batch size 40 > maximum allowed batch size 32"})
    with proxied("embeddings", window_of(2)) as (up, proxy):
        up.turn_away = lambda call: refusal if call.body.count(b"text") > 32 else None
        for _ in range(4):
            asks = [workload.embed([f"text {n} {at}" for at in range(20)]) for n in range(2)]
            assert statuses(await send_all(proxy.url, asks)) == [200, 200]
        assert not proxy.events("batching_suspended")
    assert len(up.calls) == 1 + 4 * 2


@pytest.mark.parametrize(("name", "status"), [("graph", 400), ("embeddings", 413), ("bulk", 422)])
async def test_other_dialects_keep_under_a_size_that_was_refused(name, status):
    refusal = json_reply(status, {"error": "A batch may hold at most 4 requests."})
    workload = SUBJECTS[name].workload
    with proxied(name, window_of(8)) as (up, proxy):
        up.turn_away = lambda call: refusal if len(call.parts) > 4 else None
        for first in (0, 8):
            asks = [workload.write(first + n) for n in range(8)]
            answers = await send_all(proxy.url, asks)
            assert all(map(workload.is_answer_to, asks, answers))
            assert all(map(was_batched, answers))
    assert sizes_of(up.batches) == [8, 4, 4, 4, 4]


async def test_writes_in_doubt_for_their_number_are_not_resent_and_later_ones_fit():
    workload = BulkWorkload(endpoints=[{**CREATE, "atomic": False}])
    refusal = json_reply(422, {"error": "A batch may hold at most 4 requests."})
    with proxied("bulk", window_of(8), workload=workload, probe_interval=0) as (up, proxy):
        up.turn_away = lambda call: refusal if len(call.parts) > 4 else None
        first = await send_all(proxy.url, map(workload.write, range(8)))
        later = await send_all(proxy.url, map(workload.write, range(8, 16)))
    assert {problem(answer)[::2] for answer in first} == {(502, "unknown")}
    assert (statuses(later), sizes_of(up.batches)) == ([201] * 8, [8, 4, 4])


@pytest.mark.parametrize("is_atomic", [True, False])
@pytest.mark.parametrize("large", [1, 2])
async def test_a_limit_in_bytes_is_no_limit_in_items(is_atomic, large):
    """One request is over it by itself, or two are together."""
    workload = BulkWorkload(endpoints=[{**CREATE, "atomic": is_atomic, "shape": "any"}])
    page = b"<html><head><title>413 Request Entity Too Large</title></head></html>"

    def script(request):
        if len(request.body) > 1_000_000:
            return reply(413, {}, page)
        return reply(201, JSON, request.body)

    asks = [*map(workload.write, range(12))]
    mixed = [replace(asks[0], body={"name": "x" * (1_200_000 // large)})] * large + asks[large:]
    with (
        Origin(script) as origin,
        Proxy.to("bulk", origin.url, window=window_of(12), **workload.settings) as proxy,
    ):
        answers = await send_all(proxy.url, mixed)
        later = await send_all(proxy.url, asks)
    assert statuses(answers) == [413 if large == 1 else 201, *[201] * 11]
    assert {answer.how for answer in later} == {"batched; size=12"}


@pytest.mark.parametrize(
    ("name", "message", "passed"),
    [
        ("embeddings", "Rate limit reached on tokens per min.", [10, 10, 4]),
        ("embeddings", "Slow down.", [0, 10, 10, 4]),
        # Its writes are not resent on a 429, so it takes the callers' own next try.
        ("json-rpc", "Out of compute units.", [0, 10, 10, 4]),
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


@pytest.mark.parametrize(("retries", "sizes"), [(2, [12, 3, 3, 3, 3]), (1, [12, *[1] * 12])])
async def test_the_proxy_s_own_retries_get_a_batch_through_a_smaller_quota(retries, sizes):
    workload = SUBJECTS["embeddings"].workload
    asks = [*map(workload.read, range(12))]
    refusal = json_reply(429, {"error": "Too many tokens."}, {"Retry-After": "0"})
    with proxied("embeddings", window_of(12), throttle={"retries": retries}) as (up, proxy):
        up.turn_away = lambda call: refusal if len(call.parts) > 3 else None
        assert all(map(workload.is_answer_to, asks, await send_all(proxy.url, asks)))
    assert [len(call.parts) or 1 for call in up.calls] == sizes
