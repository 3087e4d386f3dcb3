"""Whose calls count together, and what a 429 teaches a target that has no limit."""

import pytest

from tests.emulators.array_workloads import SUBJECTS
from tests.proxy.limits.ledger import Ledger, read
from tests.support.client import Ask, send, send_all
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy
from tests.support.tokens import jwt
from tests.support.waiting import full_at


async def test_the_tokens_of_one_user_share_a_count_but_never_a_batch():
    settings = {"rate_limit": "2/1h", "rate_limit_scope": "user", "window": full_at(2)}
    with Ledger() as up, Proxy.to("graph", up.url, **settings) as proxy:
        asks = [read(n, jwt(jti=n % 2)) for n in range(4)]
        answers = await send_all(proxy.url, asks)
        assert (await send(proxy.url, read(1, jwt(jti=2)))).status == 429
        others = await send_all(proxy.url, [read(n, jwt(sub="bob")) for n in range(2)])
    assert [answer.json()["token"] for answer in answers] == [jwt(jti=n % 2) for n in range(4)]
    assert [answer.status for answer in others] == [200, 200]


async def test_a_load_balancer_s_cookie_is_not_a_new_caller():
    with Origin() as up, Proxy.to("json-rpc", up.url, rate_limit="2/1h") as proxy:
        asks = [Ask("POST", "/v3/key", {"Cookie": f"AWSALB={n}"}, {}) for n in range(3)]
        assert [(await send(proxy.url, ask)).status for ask in asks] == [200, 200, 429]


async def test_each_input_of_a_request_counts_as_an_item():
    workload = SUBJECTS["embeddings"].workload
    settings = {"rate_limit": "7/1h", "rate_limit_unit": "items", "window": {"mode": "fixed"}}
    with workload.emulator() as up, Proxy.to("embeddings", up.url, **settings) as proxy:
        asks = [workload.embed([f"{n}-{m}" for m in range(3)], "a") for n in range(3)]
        assert sorted(answer.status for answer in await send_all(proxy.url, asks)) == [
            200,
            200,
            429,
        ]
        assert (await send(proxy.url, workload.read(1))).status == 200


@pytest.mark.parametrize(
    ("dialect", "settings", "is_learned"),
    [("odata", {}, True), ("odata", {"rate_limit": "none"}, False), ("graph", {}, False)],
)
async def test_a_429_sets_a_pace_that_holds_no_lone_caller(dialect, settings, is_learned):
    with Origin(lambda request: reply(429)) as up, Proxy.to(dialect, up.url, **settings) as proxy:
        await send(proxy.url, read(0))
        up.script = lambda request: reply()
        for n in range(20):
            assert (await send(proxy.url, read(n))).how == "direct; reason=alone"
        assert bool(proxy.metric("learned_pace_calls_per_second")) == is_learned
        assert not proxy.metric("holds_total")


async def test_only_a_claimed_user_is_given_back_a_call_that_got_401():
    settings = {"rate_limit": "2/1h", "rate_limit_scope": "user"}
    with Origin(lambda request: reply(401)) as up, Proxy.to("graph", up.url, **settings) as proxy:
        for token, last in ((jwt(), 401), ("Bearer opaque", 429)):
            assert [(await send(proxy.url, read(1, token))).status for _ in "abc"] == [
                401,
                401,
                last,
            ]


@pytest.mark.parametrize(("last", "reason"), [("d", "too_large"), ("", "body")])
async def test_the_inputs_of_a_request_that_goes_direct_count_too(last, reason):
    workload = SUBJECTS["embeddings"].workload
    settings = {"rate_limit": "7/1h", "rate_limit_unit": "items", "max_items": 3}
    with workload.emulator() as up, Proxy.to("embeddings", up.url, **settings) as proxy:
        ask = workload.embed([*"abc", last], "a")
        assert (await send(proxy.url, ask)).how == f"direct; reason={reason}"
        assert (await send(proxy.url, ask)).status == 429
