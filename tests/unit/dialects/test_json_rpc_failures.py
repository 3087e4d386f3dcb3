"""What proves that a JSON-RPC call did not run."""

import json

import pytest

from tests.unit.batching.failures.kit import healthy, outcomes_of, response
from tests.unit.dialects.kit import JSON, plan, planner_for

RPC = planner_for("json-rpc", reads=["get"])
ERIGON = "batch limit 2 exceeded (can increase by --rpc.batch.limit). Requested batch of size: 3"


def calls(*methods, headers=JSON):
    bodies = (
        {"jsonrpc": "2.0", "id": 1, "method": m, "params": [f"0xa{n}"]}
        for n, m in enumerate(methods)
    )
    return [plan(RPC, "POST", "/", headers, json.dumps(body).encode()) for body in bodies]


def error(code, message, call_id=None, **more):
    return {"jsonrpc": "2.0", "id": call_id, "error": {"code": code, "message": message, **more}}


def for_each_call(*errors, status=200, headers=()):
    """A reply with these errors in turn, and a result in place of None."""

    def reply(request):
        pairs = zip(json.loads(request.body), errors, strict=True)
        entries = [
            {"id": call["id"], **({"error": e} if e else {"result": 1})} for call, e in pairs
        ]
        return response(status, entries, headers)

    return reply


async def fate_of_writes(reply, probe=healthy):
    (fate,) = {*await outcomes_of(RPC, calls("pay", "pay", "close"), reply, probe)}
    return fate


@pytest.mark.parametrize(
    ("status", "body"),
    [
        pytest.param(200, [error(-32600, "batch too large", 7)], id="geth"),
        pytest.param(200, [error(-32600, ERIGON, 7)], id="Erigon"),
        pytest.param(200, error(-32000, ERIGON), id="older Erigon"),
        pytest.param(200, error(-32005, "Number of requests exceeds max batch size"), id="Besu"),
        pytest.param(503, error(-32005, "Batch size limit exceeded"), id="Nethermind"),
        pytest.param(
            200,
            error(-32010, "The batch request was too large", data="Exceeded max limit of 2"),
            id="jsonrpsee",
        ),
        pytest.param(200, error(-32014, "maximum 2 calls in 1 batch"), id="Base"),
        pytest.param(413, b"<head><title>413 Request Entity Too Large</title></head>", id="nginx"),
        pytest.param(200, error(-32700, "Parse error"), id="the specification's parse error"),
        pytest.param(400, error(-32600, "Invalid Request"), id="the specification's invalid array"),
    ],
)
async def test_a_known_error_needs_no_probe(status, body):
    assert await fate_of_writes(response(status, body), probe=None) == "resent"


@pytest.mark.parametrize(
    "body",
    [
        error(-32011, "The batch response was too large"),
        error(-32000, "batch too large"),
        error(-32600, "batch too large, so we stopped"),
        error(-32600, "batch too large") | {"created": 2},
        error(-32600, "batch too large", data={"done": 2}),
        error(-32600, "Invalid Request", 7),
        [error(-32600, "Invalid Request")],
        error(-32600, "timed out"),
        error(-32005, "Too many requests"),
        {"id": 1, "result": "only the first ran"},
    ],
    ids=str,
)
async def test_an_error_that_is_only_like_a_known_one_proves_nothing(body):
    assert await fate_of_writes(response(200, body)) == "unknown"


def any_call(body):
    return True


def any_array(body):
    return isinstance(body, list)


def long_arrays(body):
    return isinstance(body, list) and len(body) > 2


def unlisted_methods(body):
    """Such a server runs the listed calls before it meets one that is not."""
    return bool(body)


@pytest.mark.parametrize(
    ("status", "body", "refuses", "fate"),
    [
        (401, {"message": "Token expired"}, any_call, "resent"),
        (403, b"<html>Forbidden</html>", any_call, "resent"),
        (500, error(1, "Batches are disabled"), any_array, "resent"),
        (200, error(-32600, "We take objects"), any_array, "resent"),
        (200, error(-31999, "Please upgrade your plan"), long_arrays, "resent"),
        (422, {"message": "We take batches of up to 2"}, long_arrays, "resent"),
        (429, {"detail": "No"}, any_call, "429"),
        *((n, {"detail": "No"}, unlisted_methods, "unknown") for n in (400, 401, 403, 404, 429)),
        (403, error(403, "Forbidden"), unlisted_methods, "unknown"),
        (403, error(403, "Forbidden"), any_array, "unknown"),
        (400, {"detail": "Bad Request"}, any_call, "unknown"),
        (400, error(-32600, "Bad request"), any_call, "unknown"),
        (402, {"message": "Insufficient credits"}, any_call, "unknown"),
        (504, b"Gateway Timeout", any_call, "unknown"),
        (200, error(-32603, "Internal error"), long_arrays, "unknown"),
        (403, {"message": "Quota exceeded"}, any_call, "unknown"),
        (200, error(-32005, "rate limit"), long_arrays, "unknown"),
        (200, error(1, "Batch limit") | {"created": 2}, long_arrays, "unknown"),
    ],
)
async def test_a_probe_is_proof_only_if_no_work_could_have_caused_its_refusal(
    status, body, refuses, fate
):
    def server(request):
        return response(status, body) if refuses(json.loads(request.body)) else healthy(request)

    assert await fate_of_writes(response(status, body), server) == fate


@pytest.mark.parametrize(
    ("challenge", "token", "other_method", "fate"),
    [
        ('Bearer error="invalid_token"', True, "close", "401"),
        ("Bearer", True, "pay", "401"),
        ("Bearer", True, "close", "unknown"),
        ("Bearer", False, "pay", "unknown"),  # each call may have a token of its own
    ],
)
async def test_the_401_of_a_server_that_reads_the_array_first(challenge, token, other_method, fate):
    refusal = response(401, b"", {"WWW-Authenticate": challenge})
    parts = calls("pay", other_method, headers=JSON + [("Authorization", "Bearer a")] * token)

    def server(request):
        return healthy(request) if request.body == b"[]" else refusal

    assert await outcomes_of(RPC, parts, refusal, server) == [fate] * 2
    assert await outcomes_of(RPC, parts, refusal) == ["unknown"] * 2


async def test_a_limit_in_bytes_is_probed_with_as_many_bytes():
    refusal, body = response(413, b"Too big"), {"jsonrpc": "2.0", "id": 1, "method": "pay"}
    parts = [plan(RPC, "POST", "/", JSON, json.dumps(body | {"params": ["0" * 3000]}).encode())] * 2

    def server(request):
        return refusal if len(request.body) > 5000 else healthy(request)

    assert await outcomes_of(RPC, parts, server, server) == ["resent"] * 2


async def test_the_same_refusal_under_each_id_is_probed():
    refusal = for_each_call(
        *[{"code": 31, "message": "At most 2 calls in a batch"}] * 3, status=429
    )
    assert await fate_of_writes(refusal, refusal) == "resent"
    assert await fate_of_writes(refusal) == "unknown"


@pytest.mark.parametrize(
    ("code", "message", "count", "fate"),
    [
        (-32601, "Method not found", 1, "resent"),
        (-32007, "Method pay is not permitted as part of batch requests", 1, "resent"),
        (-32005, "MaxBatchResponseBodySize of 32768KB exceeded", 2, "resent"),
        (429, "Your app has exceeded its compute units per second capacity.", 1, "resent"),
        (-32002, "request timed out", 1, "unknown"),
        (1, "batch response exceeded limit", 2, "unknown"),
        (1, "batch limit exceeded", 2, "unknown"),
        (1, "Paid, but the mail batch is too large", 2, "unknown"),
        (1, "Payout batch 17 exceeds the daily limit", 1, "200"),
        (1, "Batch 17 has expired after 30 days", 2, "200"),
        (1, "execution reverted: batch too large", 2, "200"),
        (1, "Paid, but no receipt was sent: SMS rate limit", 1, "200"),
        (429, "Rate limit reached", 1, "200"),
        (1, "Stopped, as 0xa0 is odd", 2, "unknown"),
    ],
)
async def test_a_write_s_own_error(code, message, count, fate):
    reply = for_each_call(None, *[{"code": code, "message": message}] * count)
    assert await outcomes_of(RPC, calls(*["pay"] * (count + 1)), reply) == ["200", *[fate] * count]


@pytest.mark.parametrize(
    ("status", "errors", "fate"),
    [
        (429, [{"code": -32005}] * 2, "429"),
        (503, [{"code": -32005}] * 2, "503"),
        (429, [{"code": -32000}, {"code": -32005}], "200"),
        (429, [{"code": -32005, "data": {"created": 1}}] * 2, "unknown"),
    ],
)
async def test_a_write_is_told_to_try_again_only_if_all_calls_were_turned_away(
    status, errors, fate
):
    reply = for_each_call(*errors, status=status, headers={"Retry-After": "1"})
    assert await outcomes_of(RPC, calls("pay", "pay"), reply) == [fate] * 2
