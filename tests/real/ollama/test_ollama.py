"""Real Ollama gives the same vectors directly and through config/ollama.yaml."""

import asyncio
import hashlib
from pathlib import Path

import pytest

from tests.real.embeddings.server import MODEL, TOLERANCE
from tests.real.examples import example_proxy
from tests.real.launch import TOOLS, launch
from tests.services.harness import was_batched
from tests.support.client import Ask, send, send_all

pytestmark = pytest.mark.timeout(600)

# Ollama takes its address and its folder only from the environment.
SERVE = 'HOME="$PWD" OLLAMA_NO_CLOUD=1 OLLAMA_HOST="127.0.0.1:$1" exec "$0" serve'
TEXTS = ["The cat sat on the mat.", "zażółć 日本語 🙂", 'A "quoted" text, with ] in it\n', "x"]


def embed(value, **members):
    return Ask("POST", "/api/embed", {}, {"model": "minilm", "input": value, **members})


@pytest.fixture(scope="module")
def ollama():
    weights = MODEL.read_bytes()
    digest = f"sha256:{hashlib.sha256(weights).hexdigest()}"
    model = {"model": "minilm", "files": {"model.gguf": digest}, "stream": False}
    steps = Ask("POST", f"/api/blobs/{digest}", {}, weights), Ask("POST", "/api/create", {}, model)
    with launch(
        Path("/bin/sh"), "-c", SERVE, TOOLS / "ollama/bin/ollama", ready_path="/"
    ) as server:
        for step in (*steps, embed("to load the model")):
            answer = asyncio.run(send(server.url, step))
            assert answer.status < 300, answer
        yield server


async def test_lone_texts_and_lists_with_bad_requests_mixed_in(ollama):
    good = [*map(embed, TEXTS), embed(TEXTS[:1]), embed(TEXTS[::-1])]
    others = [
        *map(embed, ("", [], 7, ["a", 7])),
        *(embed(text, truncate=False) for text in ("word " * 600, "a short one")),
        *(embed(text, model="missing") for text in TEXTS[:2]),
    ]
    with example_proxy("ollama", ollama) as proxy:
        answers = await send_all(proxy.url, good + others)
        assert not proxy.events("batching_suspended")
    assert all(map(was_batched, answers[: len(good)]))
    for ask, answer in zip(good + others, answers, strict=True):
        direct = await send(ollama.url, ask)
        ours, theirs = answer.json(), direct.json()
        assert (answer.status, ours.keys()) == (direct.status, theirs.keys()), ask
        assert ours.get("error") == theirs.get("error")
        vectors = [pytest.approx(each, abs=TOLERANCE) for each in theirs.get("embeddings", [])]
        assert ours.get("embeddings", []) == vectors
