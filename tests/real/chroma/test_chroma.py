"""Real Chroma gives the same answers directly and through config/chroma.yaml."""

import asyncio
import random
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.real.clients import run_client
from tests.real.examples import example_proxy, same_both_ways
from tests.real.launch import TOOLS, launch
from tests.services.harness import statuses, was_batched
from tests.support.client import Ask, send

pytestmark = pytest.mark.timeout(600)

COLLECTIONS = "/api/v2/tenants/default_tenant/databases/default_database/collections"
rng = random.Random(1)


def vectors(count):
    return [[rng.uniform(-1, 1) for _ in range(3)] for _ in range(count)]


@pytest.fixture(scope="module")
def chroma():
    options = "run", "--host", "127.0.0.1", "--path", "data", "--port"
    with launch(TOOLS / "chroma/bin/chroma", *options, ready_path="/api/v2/heartbeat") as server:
        yield server


@pytest.fixture(scope="module")
def paths(chroma):
    """Of the queries of a collection with documents, and of one with nothing but vectors."""

    async def add(name, **records):
        created = await send(chroma.url, Ask("POST", COLLECTIONS, {}, {"name": name}))
        path = f"{COLLECTIONS}/{created.json()['id']}"
        records |= {"ids": [f"{name}-{n}" for n in range(30)], "embeddings": vectors(30)}
        assert (await send(chroma.url, Ask("POST", f"{path}/add", {}, records))).status == 201
        return f"{path}/query"

    documents, metadatas = [f'a "note" {n}' for n in range(30)], [{"n": n % 3} for n in range(30)]
    with_documents = asyncio.run(add("notes", documents=documents, metadatas=metadatas))
    return with_documents, asyncio.run(add("plain"))


async def test_queries_of_each_kind_with_bad_ones_mixed_in(chroma, paths):
    def query(embeddings, path=paths[0], **members):
        return Ask("POST", path, {}, {"query_embeddings": embeddings, "n_results": 3, **members})

    kinds = [
        *({}, {"path": paths[1]}, {"where": {"n": 1}}, {"where": {"n": 9}}),
        *({"include": names} for names in ([], ["embeddings", "uris", "distances"])),
    ]
    good = [query(vectors(count), **kind) for kind in kinds for count in (1, 2, 1, 5)]
    good.append(query([[1, 0, 2]]))
    bad = [
        *map(query, ([[1.5, 2.5]], [[1.5, 2.5]], [[1.5, 2.5, "3"]], [1.5, 2.5, 3.5], None)),
        *(query(vectors(1), where={"$odd": 1}) for _ in "ab"),
        *(query(vectors(1), f"{COLLECTIONS}/{'0' * 32}/query") for _ in "ab"),
    ]
    with example_proxy("chroma", chroma) as proxy:
        answers = await same_both_ways(chroma, proxy, good)
        assert all(map(was_batched, answers))
        answers = await same_both_ways(chroma, proxy, bad + good)
        assert not proxy.events("batching_suspended")
    assert [status == 200 for status in statuses(answers)] == [ask in good for ask in bad + good]
    assert sum(map(was_batched, answers)) > len(good) * 0.8


@pytest.mark.usefixtures("paths")
def test_its_own_client(chroma):
    client, asked = (TOOLS / "chroma/bin/python", Path(__file__).with_name("client.py")), vectors(8)
    with example_proxy("chroma", chroma, {"mode": "fixed", "max_wait": "2s"}) as proxy:
        proxied = run_client(*client, given=[urlsplit(proxy.url).port, asked])
        assert proxy.metric("requests_total", mode="batched") == len(asked)
    assert proxied == run_client(*client, given=[chroma.port, asked])
