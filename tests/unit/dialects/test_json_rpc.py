"""The rules of `json-rpc`."""

import json

import pytest

from coalescer.dialects.parts import Reason
from coalescer.messages import Request
from tests.unit.dialects.arrays_kit import EMBEDDINGS
from tests.unit.dialects.kit import JSON, plan, planner_for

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
