"""The rules that hold for every dialect that joins callers' rows."""

import json
from typing import NamedTuple

import pytest

from tests.emulators.array_workloads import tensor
from tests.emulators.bulk_workload import PREDICT
from tests.unit.batching.failures.kit import fates_of, outcomes_of, response
from tests.unit.dialects.bulk.kit import Api
from tests.unit.dialects.kit import JSON, plan, planner_for

TEXTS = ("my diary says that I am tired", "cat", "another text")


class Join(NamedTuple):
    planner: object
    path: str
    request: object  # from a text to a body
    reply: object  # from a result for each row to a body

    def parts(self, texts=TEXTS):
        bodies = (json.dumps(self.request(text)).encode() for text in texts)
        return [plan(self.planner, "POST", self.path, JSON, body) for body in bodies]


def joins():
    return {
        "embeddings": Join(
            planner_for("embeddings"),
            "/v1/embeddings",
            lambda text: {"model": "small-3", "input": text},
            lambda rows: {"data": [{"index": n, "embedding": row} for n, row in enumerate(rows)]},
        ),
        "open-inference": Join(
            planner_for("open-inference", models="m"),
            "/v2/models/m/infer",
            lambda text: {"inputs": [tensor([[text]], datatype="BYTES")]},
            lambda rows: {"outputs": [tensor(rows)]},
        ),
        "bulk": Join(
            Api(PREDICT, key="position").planner,
            "/v1/models/m:predict",
            lambda text: {"instances": [text]},
            lambda rows: {"predictions": rows},
        ),
    }


@pytest.fixture(params=joins())
def join(request):
    return joins()[request.param]


@pytest.mark.parametrize(
    ("beside", "fate"),
    [
        ({"warning": f"truncated: {TEXTS[0]}"}, "resent"),
        ({"warning": "one input was truncated"}, "resent"),
        ({"meta": {"errors": 1}}, "resent"),
        ({"note": f"truncated: {TEXTS[0][:18]}"}, "resent"),
        ({"note": "cat is unknown"}, "resent"),
        ({"longest": TEXTS[0]}, "resent"),
        ({"lengths": {TEXTS[0]: 29}}, "resent"),
        ({"bad_rows": [1]}, "resent"),
        ({"notes": ["one", "for", "each"]}, "resent"),
        ({"model": "small-3", "took": 12, "warnings": [], "error": None}, "200"),
        ({"classes": ["yes", "no"], "metrics": {"error": 0.03}}, "200"),
    ],
    ids=str,
)
async def test_nobody_gets_what_may_be_about_a_neighbour_s_row(join, beside, fate):
    reply = response(200, join.reply([[0.5]] * 3) | beside)
    assert await outcomes_of(join.planner, join.parts(), reply) == [fate] * 3


async def test_nor_a_header_that_quotes_one_or_describes_the_whole_reply(join):
    headers = {"Warning": f"199 - {TEXTS[0]}", "X-Total-Count": "3", "X-Version": "v2"}
    fates = await fates_of(
        join.planner, join.parts(), response(200, join.reply([[0.5]] * 3), headers)
    )
    assert [fate.answer.headers for fate in fates] == [[("X-Version", "v2")]] * 3


async def test_only_the_caller_with_a_nan_is_asked_again(join):
    reply = response(200, join.reply([[0.5, 0.25], [0.5, None], [0.75, 0.5]]))
    assert await outcomes_of(join.planner, join.parts(), reply) == ["200", "resent", "200"]


@pytest.mark.parametrize("name", ["open-inference", "bulk"])
@pytest.mark.parametrize(
    ("values", "fates"),
    [
        ([7.0, None, 0.5], ["resent", "resent", "200"]),
        ([9007199254741008.0, 0.5, 7.0], ["resent", "200", "200"]),
        ([1e17, 0.5, 1e-17], ["resent", "200", "200"]),
        (["image17", "1e17", "7.0"], ["200"] * 3),
        ([7, None, 9007199254741007], ["200", "resent", "200"]),
    ],
)
async def test_an_integer_that_a_neighbour_may_have_made_a_float_is_asked_again(
    name, values, fates
):
    join = joins()[name]
    reply = response(200, join.reply([[value] for value in values]))
    assert await outcomes_of(join.planner, join.parts(), reply) == fates


async def test_a_long_number_beside_the_results_may_be_a_caller_s():
    join = joins()["bulk"]
    for number, fate in ((4111222233, "resent"), (1735095246, "200")):
        reply = response(200, join.reply([1, 2]) | {"last": number})
        assert await outcomes_of(join.planner, join.parts([4111222233, 7]), reply) == [fate] * 2


async def test_in_records_a_null_changes_only_its_own_member():
    join = joins()["bulk"]
    rows = [{"n": None, "p": 0.5}, {"n": 7.0, "p": 0.5}, {"n": 0.5, "p": 1.0}]
    reply = response(200, join.reply(rows))
    assert await outcomes_of(join.planner, join.parts(), reply) == ["200", "resent", "200"]


def test_a_number_of_results_that_did_not_follow_the_rows_is_not_believed_when_it_fits():
    join = joins()["bulk"]
    dialect = join.planner.dialect

    def is_used(rows, results):
        batch = dialect.encode(join.parts("abcd"[:rows]))
        return bool(dialect.decode(batch, response(200, join.reply([1] * results))).results)

    assert [is_used(4, 3), is_used(3, 3), is_used(3, 3)] == [False] * 3
    assert [is_used(2, 2), is_used(3, 3)] == [True] * 2


@pytest.mark.parametrize(("said", "fate"), [("queued", "200"), ("queued was odd", "unknown")])
async def test_a_write_does_not_lose_its_answer_to_a_word_of_the_server_s_own(said, fate):
    join = joins()["bulk"]._replace(planner=Api(PREDICT, key="position", read=False).planner)
    reply = response(200, join.reply([1, 2]) | {"state": said})
    assert await outcomes_of(join.planner, join.parts(["queued", "other"]), reply) == [fate] * 2
