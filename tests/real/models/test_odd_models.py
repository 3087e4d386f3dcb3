"""Models whose batched replies differ from their single ones, on real MLServer and KServe."""

import pytest

from tests.emulators.array_workloads import tensor
from tests.real.examples import same_both_ways
from tests.services.harness import was_batched, window_of
from tests.support.proxy import Proxy

from . import servers
from .test_open_inference import infer

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(scope="module")
def mlserver():
    with servers.mlserver() as running:
        yield running


async def same_for_rows(server, model, numbers):
    asks = [infer(f"id-{n}", tensor([[n]], datatype="INT64"), model=model) for n in numbers]
    with Proxy.to(
        "open-inference", server.url, models=[model], window=window_of(len(asks))
    ) as proxy:
        answers = await same_both_ways(server, proxy, asks)
    assert answers[0].status == 200
    return answers


async def test_an_output_with_no_rows_is_never_shared_out(mlserver):
    assert not any(map(was_batched, await same_for_rows(mlserver, "summary", range(12))))


async def test_one_request_shows_it_before_a_batch_can_fit_by_chance(mlserver):
    asks = [infer("id", tensor([[n]], datatype="INT64"), model="summary") for n in range(4)]
    window = window_of(3) | {"max_wait": "300ms"}
    with Proxy.to("open-inference", mlserver.url, models=["summary"], window=window) as proxy:
        await same_both_ways(mlserver, proxy, asks[:1])
        assert not any(map(was_batched, await same_both_ways(mlserver, proxy, asks[1:])))


@pytest.mark.parametrize("odd_row", [1, 2], ids=["a null", "a value that is no text"])
async def test_one_row_changes_no_neighbour_s_type(mlserver, odd_row):
    answers = await same_for_rows(mlserver, "table", [7, 9, odd_row])
    account, label = answers[0].json()["outputs"]
    assert (account["datatype"], account["data"]) == ("INT64", [9007199254741007])
    assert (label["parameters"]["content_type"], label["data"]) == ("str", ["label-7"])


async def test_with_no_odd_row_the_table_is_batched(mlserver):
    assert all(map(was_batched, await same_for_rows(mlserver, "table", [7, 8, 9])))


async def test_a_kserve_model_that_copies_the_id_is_batched():
    with servers.kserve() as server:
        assert all(map(was_batched, await same_for_rows(server, "echo", range(6))))
