"""Real KServe and MLServer give the same v2 answers directly and through the example configs."""

import random

import pytest

from tests.emulators.array_workloads import JSON, tensor
from tests.real.examples import example_proxy, same_both_ways
from tests.services.harness import statuses, was_batched
from tests.support.client import Ask, send_all

from . import servers
from .test_model_servers import TOO_LARGE, flowers

pytestmark = pytest.mark.timeout(600)

ROW = [5.1, 3.5, 1.4, 0.2]
SERVERS = {"open-inference": servers.kserve, "mlserver": servers.mlserver}


@pytest.fixture(scope="module", params=SERVERS)
def example(request):
    return request.param


@pytest.fixture(scope="module")
def server(example):
    with SERVERS[example]() as running:
        yield running


def infer(own_id, *inputs, model="forest", **members):
    body = {"id": own_id, "inputs": [*inputs], **members}
    return Ask("POST", f"/v2/models/{model}/infer", {}, body)


def good_requests(rng, example):
    for n in range(60):
        rows, members = flowers(rng), {"model": rng.choice(("forest", "linear"))}
        if example == "mlserver" and n % 2:
            members["outputs"] = [{"name": "predict_proba"}, {"name": "predict"}]
        yield infer(f"good-{n}", tensor(rows) | ({} if n % 5 else {"data": rows}), **members)


def bad_requests():
    tensors = [
        tensor([TOO_LARGE]),
        tensor([ROW[:3]]),
        tensor([[*ROW[:3], "wide"]]),
        tensor([ROW], data=ROW[:3]),
        tensor([ROW], data=[*ROW, 1.5]),
        tensor([ROW], datatype="FP99"),
    ]
    return [
        *(infer(f"bad-{n}", each) for n, each in enumerate(tensors)),
        infer("no-tensor", 7),
        infer("no-model", tensor([ROW]), model="ranker-1"),
        Ask("POST", servers.INFER, JSON, b'{"inputs": [{"name": '),
    ]


async def test_good_requests_alone_and_among_bad_ones(server, example):
    rng = random.Random(1)
    good, bad = [*good_requests(rng, example)], bad_requests()
    odd = [infer("any-rows", tensor([ROW], shape=[-1, 4])), Ask("GET", "/v2/models/forest/ready")]
    mixed = rng.sample(good + bad + odd, len(good + bad + odd))
    with example_proxy(example, server) as proxy:
        answers = await same_both_ways(server, proxy, good)
        assert {*statuses(answers)} == {200}
        assert sum(map(was_batched, answers)) > len(good) * 0.8
        answers = await same_both_ways(server, proxy, mixed)
        assert not proxy.events("batching_suspended")
    for ask, answer in zip(mixed, answers, strict=True):
        assert ask in odd or (answer.status == 200) == (ask in good), (ask, answer)
    assert sum(map(was_batched, answers)) > len(good) / 3


async def test_a_request_with_no_id_gets_one_of_its_own(server, example):
    row = {"name": "x", "shape": [1, 4], "datatype": "FP32", "data": [5.1, 3.5, 1.4, 0.2]}
    with example_proxy(example, server) as proxy:
        answers = await send_all(
            proxy.url, [Ask("POST", servers.INFER, JSON, {"inputs": [row]})] * 3
        )
    assert all(map(was_batched, answers))
    assert len({answer.json()["id"] for answer in answers}) == 3
    assert all(answer.header("ce-requestid") in (None, answer.json()["id"]) for answer in answers)
