"""A batch reply whose results are shuffled, dropped, repeated, or left from an earlier batch."""

import random

import pytest

from tests.emulators.array_workloads import SUBJECTS
from tests.emulators.bulk_workload import CREATE, LOOKUP, PREDICT, BulkWorkload
from tests.support.client import Ask, send_all
from tests.support.proxy import Proxy
from tests.support.waiting import problem

from .harness import proxied, was_batched, window_of

SIZE, ROUNDS = 5, 12
KEYED = [LOOKUP, {**CREATE, "key": "/name"}]
UNKEYED = [{**LOOKUP, "key": None}, {**CREATE, "key": None}]
CASES = {
    **{name: SUBJECTS[name][:2] for name in ("json-rpc", "embeddings", "arangodb-arrays")},
    "bulk": ("bulk", BulkWorkload(endpoints=KEYED)),
    "bulk with no key": ("bulk", BulkWorkload(endpoints=UNKEYED)),
}


def rearranging(rng, may_be_stale):
    earlier = []

    def rearrange(results):
        changed = [*results]
        for change in rng.sample(["shuffle", "drop", "repeat", "stale", "none"], rng.randint(1, 2)):
            at = rng.randrange(len(changed))
            if change == "shuffle":
                rng.shuffle(changed)
            elif change == "drop" and len(changed) > 1:
                del changed[at]
            elif change == "repeat":
                changed[at : at + rng.randrange(2)] = [rng.choice(results)]
            elif change == "stale" and earlier and may_be_stale:
                changed[at] = rng.choice(earlier)
        earlier.extend(results)
        return changed

    return rearrange


def one_for_each_round(dialect, workload, up):
    """Of targets, since one whose order is in doubt stops batching."""
    target = {"dialect": dialect, "upstream": up.url, "window": window_of(SIZE)}
    return {f"t{n}": {**target, "prefix": f"/t{n}", **workload.settings} for n in range(ROUNDS)}


@pytest.mark.parametrize("case", CASES)
async def test_no_caller_gets_another_s_result(case):
    dialect, workload = CASES[case]
    with workload.emulator() as up:
        # An old vector under a right `index` does not show whose it is.
        up.rearrange, used = rearranging(random.Random(1), dialect != "embeddings"), 0
        with Proxy({"targets": one_for_each_round(dialect, workload, up)}) as proxy:
            for turn, url in enumerate(proxy.urls.values()):
                numbers = range(turn * SIZE, turn * SIZE + SIZE)
                for make in (workload.read, workload.write):
                    asks = [*map(make, numbers)]
                    for ask, answer in zip(asks, await send_all(url, asks), strict=True):
                        if answer.status == 502 and make == workload.write:
                            assert problem(answer)[2] == "unknown"
                        else:
                            assert workload.is_answer_to(ask, answer), (turn, ask, answer)
                            used += was_batched(answer)
    assert used >= SIZE
    if dialect != "embeddings":
        assert [workload.times_ran(up, n) for n in range(SIZE * ROUNDS)] == [1] * SIZE * ROUNDS


async def test_no_caller_of_a_joined_call_gets_another_s_rows():
    workload = BulkWorkload(endpoints=[PREDICT])
    with workload.emulator() as up:
        up.rearrange, used = rearranging(random.Random(1), may_be_stale=True), 0
        with Proxy({"targets": one_for_each_round("bulk", workload, up)}) as proxy:
            for turn, url in enumerate(proxy.urls.values()):
                rows = [[{"id": f"row-{turn}-{n}"}] for n in range(SIZE)]
                path, headers = "/v1/models/echo:predict", workload.headers("a")
                asks = [Ask("POST", path, headers, {"instances": own}) for own in rows]
                for own, answer in zip(rows, await send_all(url, asks), strict=True):
                    assert answer.json()["predictions"] == own, (turn, answer)
                    used += was_batched(answer)
    assert used >= SIZE


@pytest.mark.parametrize("name", ["graph", "arm", "azure-blob", "arangodb"])
async def test_the_reply_to_an_earlier_batch_answers_nobody(name):
    workload, earlier = SUBJECTS[name].workload, []
    with proxied(name, window_of(2)) as (up, proxy):
        up.rearrange = lambda results: earlier or earlier.extend(results) or results
        first = await send_all(proxy.url, [workload.write(1), workload.write(2)])
        second = await send_all(proxy.url, [workload.write(3), workload.write(4)])
    assert all(map(was_batched, first))
    assert {problem(answer)[::2] for answer in second} == {(502, "unknown")}
