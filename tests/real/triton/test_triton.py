"""Real Triton gives the same answers directly and through config/triton.yaml."""

import os
import signal
from pathlib import Path

import pytest

from tests.emulators.array_workloads import tensor
from tests.emulators.workloads import AWKWARD_NAMES
from tests.real.clients import run_client
from tests.real.examples import example_proxy, same_both_ways
from tests.real.launch import TOOLS, launch
from tests.services.harness import statuses, was_batched
from tests.support.client import Ask

pytestmark = pytest.mark.timeout(600)

HERE, PYTHON = Path(__file__).parent, TOOLS / "triton/bin/python"


@pytest.fixture(scope="module")
def triton():
    with launch(PYTHON, HERE / "serve.py", ready_path="/v2/models/forest/ready") as server:
        yield server
        # If it is killed, it leaves its shared memory behind.
        os.kill(server.pid, signal.SIGTERM)
        os.waitid(os.P_PID, server.pid, os.WEXITED | os.WNOWAIT)


def infer(rows, note="a", changes=None, **members):
    x = tensor(rows, datatype="FP32") | (changes or {})
    notes = tensor([[note]] * len(rows), name="note", datatype="BYTES")
    return Ask("POST", "/v2/models/forest/infer", {}, {"inputs": [x, notes], **members})


async def test_good_and_bad_tensors_and_a_largest_batch_below_max_items(triton):
    good = [
        infer([[n, 0.1, 2, row] for row in range(1 + n % 2)], note, id=note)
        for n, note in enumerate(AWKWARD_NAMES * 3)
    ]
    good += [infer([[n, 1, 2, 3]], changes={"data": [[n, 1, 2, 3]]}) for n in range(3)]
    bad = [
        infer([[1, 2, 3, -4]]),
        infer([[1, 2, 3]]),
        infer([[1, 2, 3, "4"]]),
        infer([[1, 2, 3, 4]], changes={"data": [1, 2, 3]}),
        infer([[1, 2, 3, 4]] * 9),
    ]
    with example_proxy("triton", triton) as proxy:
        answers = await same_both_ways(triton, proxy, good)
        assert sum(map(was_batched, answers)) > len(good) * 0.8
        answers = await same_both_ways(triton, proxy, bad + good)
        assert not proxy.events("batching_suspended")
    assert [status == 200 for status in statuses(answers)] == [ask in good for ask in bad + good]
    assert sum(map(was_batched, answers)) > len(good) / 2


def test_its_own_client_is_batched_unless_its_tensors_are_binary(triton):
    with example_proxy("triton", triton, {"mode": "fixed", "max_wait": "2s"}) as proxy:
        given = [proxy.url.removeprefix("http://"), [False] * 4 + [True] * 2]
        results = run_client(PYTHON, HERE / "client.py", given=given)
        assert proxy.metric("requests_total", mode="batched") == 4
    assert results == [[f"id-{n}", [[[n * n] * 2] * 2]] for n in range(6)]
