"""web3.py and raw calls get the same from anvil, directly and through the proxy."""

import json
from pathlib import Path

import pytest
import yaml

from tests.real.chain.server import PYTHON, anvil
from tests.real.clients import run_client
from tests.real.launch import ROOT
from tests.support.client import Ask, send, send_all
from tests.support.proxy import FIXED_WINDOW, Proxy

CLIENT = Path(__file__).with_name("client.py")
JSON = {"Content-Type": "application/json"}


@pytest.fixture
def node():
    with anvil() as running:
        yield running


@pytest.fixture
def proxy(node):
    config = yaml.safe_load((ROOT / "config/json-rpc.yaml").read_text())
    config["targets"]["chain"].update(upstream=node.url, window=FIXED_WINDOW)
    with Proxy(config) as running:
        yield running


def call(method, *params, **members):
    return {"jsonrpc": "2.0", "id": 0, "method": method, "params": params, **members}


def test_web3_pays_reads_and_fails_as_it_does_on_a_chain_of_its_own(proxy):
    proxied = run_client(PYTHON, CLIENT, proxy.url)
    with anvil() as twin:
        assert proxied == run_client(PYTHON, CLIENT, twin.url)
    paid, too_much, replayed, paid_again, balance, count, echoed, *failed = proxied[0]
    assert (json.loads(paid)[1], json.loads(paid_again)[1]) == (1, 1)
    assert (balance, count, echoed) == (str(2 * 10**18), "2", f'"0x{"00" * 40}"')
    assert [text.partition(":")[0] for text in (too_much, replayed, *failed)] == [
        *("Web3RPCError", "Web3RPCError", "ContractLogicError"),
        *("BlockNotFound", "Web3RPCError", "MethodUnavailable"),
    ]
    assert proxy.metric("upstream_duration_seconds_count") < proxy.metric("requests_total") / 2
    assert not proxy.events("batching_suspended")


async def test_odd_calls_get_anvil_s_own_answers_byte_for_byte(node, proxy):
    ids = [0, 0, "0", 'é"\n', 2**53, 2**64, -1, 1.5, None]
    bodies = [
        *(call("web3_sha3", f"0x{n:02x}", id=own) for n, own in enumerate(ids)),
        *(call("eth_getBlockByNumber", "0x0", False) for _ in range(3)),
        call("eth_getBalance", "\ud800"),
        call("eth_getBalance", 10**400),
        call("eth_chainId", jsonrpc="1.0"),
        call("eth_chainId", extra=1),
        call("eth_chainId") | {"params": "text"},
        call("eth_sendRawTransaction", "0x00"),
        call("eth_subscribe", "newHeads"),
        {"jsonrpc": "2.0", "method": "eth_chainId"},
        [call("eth_chainId"), call("eth_blockNumber", id=1)],
        [],
    ]
    texts = [*(json.dumps(body).encode() for body in bodies), b'{"cut": ']
    asks = [Ask("POST", "/", JSON, text) for text in texts]
    answers = await send_all(proxy.url, asks)
    for ask, answer in zip(asks, answers, strict=True):
        direct = await send(node.url, ask)
        assert answer.header("content-type") == direct.header("content-type"), ask
        if b"\\u00e9" in ask.body:  # an id comes back as it was written, where anvil respells it
            assert answer.json() == direct.json()
        else:
            assert (answer.status, answer.body) == (direct.status, direct.body), ask
    assert sum(answer.how.startswith("batched") for answer in answers) >= 8
