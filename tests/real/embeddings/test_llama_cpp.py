"""The `openai` client gets the same from llama.cpp, directly and through the proxy."""

from pathlib import Path

import pytest

from tests.real.clients import run_client
from tests.real.embeddings.server import PYTHON, TOLERANCE, llama_cpp
from tests.support.client import Ask, send_all
from tests.support.proxy import FIXED_WINDOW, Proxy

TEXTS = [
    "The cat sat on the mat.",
    "Interest rates rose again in March.",
    "zażółć gęślą jaźń 日本語 🙂",
    'A "quoted" text, with ], { and \\ in it\n',
    "A long walk along the river. " * 20,
    "x",
]
GOOD = [
    *({"input": text} for text in TEXTS),
    *({"input": text, "encoding_format": "float"} for text in TEXTS),
    {"input": TEXTS[:3]},
    {"input": TEXTS[::-1]},
    *({"input": text, "model": "another-name"} for text in TEXTS[:2]),
    *({"input": [101, 7592 + n, 102]} for n in range(3)),
    {"input": [[101, 2088, 102], [101, 4937, 2938, 102]]},
]
BAD = [
    {"input": "word " * 600},
    {"input": [101, 999_999, 102]},
    {"input": []},
    *({"input": text, "encoding_format": "hex"} for text in TEXTS[:2]),
]


@pytest.fixture(scope="module")
def server():
    with llama_cpp() as running:
        yield running


def outcomes(url, calls):
    return run_client(PYTHON, Path(__file__).with_name("client.py"), given=[url, calls])


def assert_same(proxied, direct):
    """But for `usage`, of which only the sum can be the same."""
    for ours, theirs in zip(proxied, direct, strict=True):
        for entry in theirs.get("data", ()):
            entry["embedding"] = pytest.approx(entry["embedding"], abs=TOLERANCE)
        aside = {"how": None, "usage": None}
        assert ours | aside == theirs | aside
    assert sum(map(tokens, proxied)) == sum(map(tokens, direct))


def tokens(outcome):
    return outcome["usage"]["total_tokens"] if "usage" in outcome else 0


def test_every_form_of_input_gets_its_own_vectors_from_fewer_calls(server):
    with Proxy.to("embeddings", server.url, window={"mode": "fixed", "max_wait": "2s"}) as proxy:
        proxied = outcomes(proxy.url, GOOD)
        assert proxy.metric("upstream_duration_seconds_count") < len(GOOD) / 2
    direct = outcomes(server.url, GOOD)
    # The tolerance is far too small to let one text's vector pass for another's.
    first, second = (outcome["data"][0]["embedding"] for outcome in direct[:2])
    assert first != pytest.approx(second, abs=50 * TOLERANCE)
    assert [*map(tokens, proxied[-4:])] == [*map(tokens, direct[-4:])] == [3, 3, 3, 7]
    assert_same(proxied, direct)


def test_bad_inputs_fail_only_their_own_callers(server):
    calls = BAD + GOOD
    with Proxy.to("embeddings", server.url, window={"mode": "fixed", "max_wait": "2s"}) as proxy:
        proxied = outcomes(proxy.url, calls)
        assert not proxy.events("batching_suspended")
    assert [outcome["status"] == 200 for outcome in proxied] == [call in GOOD for call in calls]
    assert sum(outcome.get("how", "").startswith("batched") for outcome in proxied) > len(GOOD) / 2
    assert_same(proxied, outcomes(server.url, calls))


async def test_llama_cpp_s_own_form_at_a_like_path_is_answered_directly(server):
    asks = [Ask("POST", "/embeddings", {}, {"input": text}) for text in TEXTS[:2]]
    with Proxy.to("embeddings", server.url, window=FIXED_WINDOW) as proxy:
        answers = await send_all(proxy.url, asks)
    for answer, direct in zip(answers, await send_all(server.url, asks), strict=True):
        (ours,), (theirs,) = answer.json(), direct.json()
        assert ours["embedding"][0] == pytest.approx(theirs["embedding"][0], abs=TOLERANCE)
