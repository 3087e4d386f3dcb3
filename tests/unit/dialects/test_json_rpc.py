"""The rules of `json-rpc`."""

import json

import pytest

from coalescer.dialects.common.refusals import Trouble
from coalescer.dialects.parts import ASK_DIRECTLY, Reason
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Request, Response
from tests.unit.dialects.arrays_kit import EMBEDDINGS
from tests.unit.dialects.kit import ARRAY_KITS, JSON, plan, planner_for

RPC = planner_for("json-rpc", reads=["eth_get*", "eth_call"], exclude_methods="debug_*")


def rpc(method="eth_call", **members):
    return json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, **members}).encode()


@pytest.mark.parametrize(
    ("body", "reason", "is_read"),
    [
        (b'{"jsonrpc":"2.0","method":"eth_call"}', Reason.BODY, True),
        *((rpc(id=odd), Reason.BODY, True) for odd in (None, 1.5, 1.0, True, -1, 2**64, [1])),
        (rpc(jsonrpc="1.0"), Reason.BODY, True),
        (rpc(params="text"), Reason.BODY, True),
        (rpc(params=None), Reason.BODY, True),
        (rpc(params=["\ud800"]), Reason.BODY, False),
        (rpc(params=[1]).replace(b"[1]", b"[1e999]"), Reason.BODY, True),
        # Go's parser ignores case, so these would replace the method and our id.
        (rpc(Method="eth_sendTransaction"), Reason.BODY, False),
        (rpc(ID=2), Reason.BODY, False),
        (b'{"method":"eth_sendTransaction",' + rpc()[1:], Reason.BODY, False),
        (rpc(7), Reason.BODY, False),
        (b"[%b,%b]" % (rpc(), rpc("eth_getCode")), Reason.NESTED_BATCH, True),
        (b"[%b,%b]" % (rpc(), rpc("eth_sendTransaction")), Reason.NESTED_BATCH, False),
        (rpc("eth_subscribe"), Reason.ASYNC, False),
        (rpc("accountUnsubscribe"), Reason.ASYNC, False),
        (rpc("debug_traceCall"), Reason.EXCLUDED, False),
        pytest.param(rpc(params=["0" * 10**6]), Reason.TOO_LARGE, True, id="large"),
    ],
)
def test_odd_json_rpc_bodies_go_direct(body, reason, is_read):
    request = Request("POST", "/", JSON, body)
    assert (RPC.plan(request).reason, RPC.unbatched(request).is_read) == (reason, is_read)


@pytest.mark.parametrize(
    ("method", "is_read"),
    [
        ("eth_getBalance", True),
        ("eth_call", True),
        ("eth_callMany", False),
        ("ETH_CALL", False),
        ("x_eth_getBalance", False),
        ("eth_getFilterChanges", False),
    ],
)
def test_only_listed_methods_are_reads(method, is_read):
    assert plan(RPC, "POST", "/", JSON, rpc(method)).is_read is is_read
    assert not plan(planner_for("json-rpc"), "POST", "/", JSON, rpc(method)).is_read


@pytest.mark.parametrize(
    ("status", "body", "outcome"),
    [
        (200, {"id": None, "error": {"code": -32700}}, Outcome.NOT_RUN),
        (200, {"id": None, "error": {"code": -32600}}, Outcome.NOT_RUN),
        (200, [{"id": 1, "error": {"code": -32600, "message": "batch too large"}}], "not_run"),
        (400, {"error": {"code": -32000, "message": "too many calls"}}, Outcome.NOT_RUN),
        (200, {"id": None, "error": {"code": -32011, "message": "too big"}}, Outcome.UNKNOWN),
        (200, [{"id": 1, "error": {"code": -32600, "message": "Invalid"}}], Outcome.UNKNOWN),
        (200, [{"id": None, "error": {"code": -32600}}], Outcome.UNKNOWN),
        (400, {"id": 2, "error": {"code": -32600}}, Outcome.UNKNOWN),
        (200, {"id": None, "error": {"code": -32600, "message": "timed out"}}, Outcome.UNKNOWN),
        (413, {"id": None, "error": {"message": "batch response too large"}}, Outcome.UNKNOWN),
        (200, {"id": None, "error": {"message": "stopped after 10 calls, the limit"}}, "unknown"),
        (200, {"id": None, "error": {"message": "Too many requests"}}, Outcome.NOT_RUN),
        (500, {"id": None, "error": {"message": "Batches are disabled"}}, Outcome.NOT_RUN),
        (500, {"id": None, "error": {"code": -32603, "message": "SMS rate limit"}}, "unknown"),
        (500, {"id": None, "error": {"data": "Max depth exceeded in runBatch"}}, "unknown"),
        (500, "TypeError: Unsupported operand types in batch.php", Outcome.UNKNOWN),
        (200, {"id": 1, "result": "only the first ran"}, Outcome.UNKNOWN),
        (200, {"id": None, "result": None, "error": {"message": "batch too large"}}, "not_run"),
        (200, {"error": {"message": "rate limit", "data": {"backoff_seconds": 3}}}, "not_run"),
        (403, {"message": "Forbidden", "gateway": "edge-1"}, Outcome.NOT_RUN),
    ],
)
def test_a_failed_json_rpc_batch_did_not_run_only_if_the_server_says_so(status, body, outcome):
    kit = ARRAY_KITS["json-rpc"]
    batch = kit.planner.dialect.encode([kit.part("a"), kit.part("b")])
    reply = Response(status, [], json.dumps(body).encode())
    with pytest.raises(MalformedError):
        kit.planner.dialect.decode(batch, reply)
    assert kit.planner.dialect.refusal(batch, reply).outcome == outcome


@pytest.mark.parametrize("status", [200, 400, 413, 429, 500])
@pytest.mark.parametrize("message", ["batch too large", "rate limit", "no batches allowed", "no"])
@pytest.mark.parametrize(
    ("beside", "inside"),
    [
        ({"created": 1}, {}),
        ({"result": [7]}, {}),
        ({}, {"data": {"done": 1}}),
        ({}, {"data": [7]}),
        ({}, {"code": -32600, "index": 1}),
    ],
)
def test_an_error_with_a_member_that_may_tell_of_work_proves_nothing(
    status, message, beside, inside
):
    batch = RPC.dialect.encode([plan(RPC, "POST", "/", JSON, rpc("pay"))] * 2)
    body = {"id": None, "error": {"code": 1, "message": message, **inside}, **beside}
    refusal = RPC.dialect.refusal(batch, Response(status, [], json.dumps(body).encode()))
    assert refusal.outcome is Outcome.UNKNOWN
    assert refusal.trouble is not Trouble.PERHAPS_SIZE


def test_nor_does_one_write_s_own_error_with_such_a_member():
    errors = [{"code": 1, "message": "rate limit", "data": data} for data in ({"created": 1}, {})]
    assert rpc_results(["pay"] * 2, errors) == [Outcome.UNKNOWN, ASK_DIRECTLY]


@pytest.mark.parametrize(
    ("planner", "one", "same", "other"),
    [
        (RPC, "/v3/key-1", "/v3/key-1?t=2", "/v3/key-2"),
        (EMBEDDINGS, "/v1/models?key=1&pageToken=a", "/v1/models?key=1", "/v1/models?key=2"),
        (RPC, "/?api-key=1&t=1", "/?t=2&api-key=1", "/?api-key=2"),
        (EMBEDDINGS, "/v1/embeddings?key=1", "/v1/chat/completions?key=1", "/v1/embeddings?key=2"),
    ],
)
def test_a_key_in_the_url_is_the_credential(planner, one, same, other):
    whose = [planner.dialect.credential_of(Request("POST", url)) for url in (one, same, other)]
    assert whose[0] == whose[1] != whose[2]


def rpc_results(methods, errors, status=200, headers=()):
    batch = RPC.dialect.encode([plan(RPC, "POST", "/", JSON, rpc(m)) for m in methods])
    entries = [
        {"id": int(own_id), **({"error": error} if error else {"result": 1})}
        for own_id, error in zip(batch.ids, errors, strict=True)
    ]
    reply = Response(status, [*headers], json.dumps(entries).encode())
    return [*RPC.dialect.decode(batch, reply).results.values()]


@pytest.mark.parametrize(("codes", "status"), [((-32005, -32005), 429), ((-32000, -32005), 200)])
def test_a_write_that_ran_and_failed_is_not_told_to_try_again(codes, status):
    assert rpc_results(["pay"] * 2, [{"code": code} for code in codes], 429)[0].status == status


def test_a_busy_server_s_error_for_each_call_keeps_its_status_and_is_not_asked_again():
    answers = rpc_results(["pay", "eth_call"], [{"code": -32005}] * 2, 503, [("Retry-After", "30")])
    assert [(a.status, a.header("retry-after")) for a in answers] == [(503, "30")] * 2


@pytest.mark.parametrize(
    "message",
    [
        "execution reverted: batch too large",
        "No funds",
        "daily limit exceeded",
        "Paid, but no receipt was sent: SMS rate limit",
        "Invalid params: array must have at most 5 items",
        "Batch 17 has expired after 30 days",
    ],
)
def test_an_error_that_all_writes_share_is_theirs_if_they_may_have_run(message):
    answers = rpc_results(["pay"] * 2, [{"code": 1, "message": message}] * 2)
    assert [answer.status for answer in answers] == [200, 200]


def test_one_write_s_error_about_a_batch_of_its_own_is_passed_on():
    errors = [{"code": 1, "message": "Payout batch 17 exceeds the daily limit"}, None]
    assert [answer.status for answer in rpc_results(["pay"] * 2, errors)] == [200, 200]


@pytest.mark.parametrize(
    ("message", "count", "result"),
    [
        ("batch response exceeded limit", 2, Outcome.UNKNOWN),
        ("batch timed out", 2, Outcome.UNKNOWN),
        ("batch limit exceeded", 1, Outcome.UNKNOWN),
        ("batch limit exceeded", 2, ASK_DIRECTLY),
        ("Paid, but the mail batch is too large", 2, Outcome.UNKNOWN),
        ("over rate limit", 1, ASK_DIRECTLY),
        ("Rate limit reached", 1, ASK_DIRECTLY),
    ],
)
def test_a_write_whose_error_is_the_batch_s_is_sent_again_only_if_it_did_not_run(
    message, count, result
):
    errors = [None, *[{"code": 1, "message": message}] * count]
    assert rpc_results(["pay"] * len(errors), errors)[1:] == [result] * count


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize(("said", "is_passed_on"), [(b"Slow down", True), (b"Not 0xfeed", False)])
def test_a_json_rpc_refusal_is_passed_on_unless_it_quotes_a_call(status, said, is_passed_on):
    parts = [plan(RPC, "POST", "/", JSON, rpc(params=[word])) for word in ("0xfeed", "0xbeef")]
    reply = Response(status, [("Retry-After", "1")], said)
    assert RPC.dialect.refusal(RPC.dialect.encode(parts), reply).is_general is is_passed_on
