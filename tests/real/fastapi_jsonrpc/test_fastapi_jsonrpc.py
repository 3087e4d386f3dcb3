"""fastapi-jsonrpc answers a whole array with the status that one method raises, after the rest."""

from pathlib import Path

import pytest

from tests.real.examples import same_both_ways
from tests.real.launch import TOOLS, launch
from tests.services.harness import statuses, was_batched, window_of
from tests.support.client import Ask, send, send_all
from tests.support.proxy import Proxy
from tests.support.waiting import problem


@pytest.fixture(scope="module")
def server():
    script = Path(__file__).with_name("serve.py")
    with launch(TOOLS / "fastapi-jsonrpc/bin/python", script, ready_path="/tasks") as running:
        yield running


@pytest.fixture
def proxy(server):
    """One for each test, since failures with three credentials stop batching for all."""
    with Proxy.to("json-rpc", server.url, window=window_of(6)) as running:
        yield running


def call(token, method, **params):
    body = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
    return Ask("POST", "/rpc", {"Authorization": f"Bearer {token}"}, body)


def creations(token, count):
    return [call(token, "create", title=f"{token}/{n}") for n in range(count)]


async def stored(server, token):
    titles = (await send(server.url, Ask("GET", "/tasks"))).json()
    return sorted(title for title in titles if title.startswith(f"{token}/"))


@pytest.mark.parametrize("status", [400, 401, 403, 404, 429])
async def test_writes_beside_a_refused_call_run_once_and_then_go_direct(server, proxy, status):
    token = f"t{status}"
    asks = [*creations(token, 5), call(token, "refuse", status=status)]
    answers = await send_all(proxy.url, asks)
    assert {problem(answer)[::2] for answer in answers} == {(502, "unknown")}
    assert await stored(server, token) == [f"{token}/{n}" for n in range(5)]
    assert statuses(await same_both_ways(server, proxy, asks)) == [200] * 5 + [status]


async def test_good_writes_are_batched(server, proxy):
    assert all(map(was_batched, await same_both_ways(server, proxy, creations("good", 6))))


async def test_an_expired_token_gets_the_direct_answer(server, proxy):
    assert statuses(await same_both_ways(server, proxy, creations("expired", 6))) == [401] * 6
    assert not await stored(server, "expired")
