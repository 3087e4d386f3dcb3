"""The example configs give the same answers as direct calls, against emulators of their APIs."""

import pytest
import yaml

from tests.emulators import bulk_apis
from tests.real.launch import ROOT
from tests.support.client import Ask, send_all
from tests.support.proxy import FIXED_WINDOW, Proxy

from .harness import was_batched

POSTS = "/wp-json/wp/v2/posts"
ENTITY = "/w/api.php?action=wbgetentities&format=json&ids="
CONTACTS = "/crm/v3/objects/contacts/"


def gets(start, *ends):
    return [Ask("GET", f"{start}{end}") for end in ends]


def posts(path, *bodies):
    return [Ask("POST", path, {}, body) for body in bodies]


# For each example: its API, requests that must be batched, and others to mix in.
CASES = {
    "classify": (
        bulk_apis.classifier,
        posts("/classify", *({"text": f'a "text" {n}'} for n in range(6))),
        posts("/classify", {"text": "a", "top": 3}, {"text": ""}, {"text": 7}, {}),
    ),
    "text-embeddings-inference": (
        bulk_apis.text_embeddings_inference,
        posts(
            "/embed", *({"inputs": each} for n in range(9) for each in (f"t{n}", ["a", f"b{n}"]))
        ),
        posts("/embed", *({"inputs": each} for each in ("", [""], [101, 102], [101], ["a"] * 33))),
    ),
    "wordpress": (
        bulk_apis.wordpress,
        posts(POSTS, *({"title": f"{n}"} for n in range(30)), {"title": "a", "status": "odd"})
        + posts(POSTS, {"title": "crash"}),
        posts(POSTS + "?_embed=1", {"title": "b"}),
    ),
    "wikidata": (
        bulk_apis.wikidata,
        gets(ENTITY, *(f"Q{n}" for n in range(1, 60)), "Q1&languages=de", "Q7&languages=de"),
        gets(ENTITY, "Q404", "q70", "X1", "Q71%7CQ72"),
    ),
    "hubspot": (
        bulk_apis.hubspot,
        gets(CONTACTS, *(f"{n}{q}" for n in (1, 2, 3) for q in ("", "?properties=email%2Cphone"))),
        gets(CONTACTS, "gone", "4?properties=email", "5?properties=a,", "6?archived=true"),
    ),
}


@pytest.mark.parametrize("example", CASES)
async def test_an_example(example):
    api, good, others = CASES[example]
    config = yaml.safe_load((ROOT / f"config/{example}.yaml").read_text())
    (target,) = config["targets"].values()
    with bulk_apis.serving(api) as origin:
        target.update(upstream=origin.url, window=FIXED_WINDOW)
        with Proxy(config) as proxy:
            answers = await send_all(proxy.url, good)
            assert all(map(was_batched, answers))
            assert len(origin.requests) < len(good) / 2
            answers += await send_all(proxy.url, good + others)
            assert not proxy.events("batching_suspended")
        direct = await send_all(origin.url, good + good + others)
    assert [(a.status, a.json()) for a in answers] == [(a.status, a.json()) for a in direct]
