import pytest

from coalescer.messages import Request
from tests.unit.dialects.kit import planner_for

from .kit import as_read

CALLS = [
    "POST /classify",
    "POST /embed/",
    "POST /v1/models/{model}:predict",
    "POST /v1/models/{model}:explain",
    "PUT /classify",
    "POST /users/{id}/score",
    "POST /rank?mode=fast",
    "POST /api/translate",
]


def why(line, calls=CALLS, upstream="https://api.example"):
    endpoints = [{"call": call, "join": "/rows", "results": "/rows"} for call in calls]
    planner = planner_for("bulk", upstream=upstream, endpoints=as_read(endpoints))
    request = Request(*line.split())
    return planner.dialect.elaborate(request, planner.plan(request)).why


@pytest.mark.parametrize(
    ("line", "nearest"),
    [
        ("POST /classify/", "`POST /classify`, which has no slash at its end"),
        ("PUT /classify/", "`PUT /classify`, which has no slash at its end"),
        ("POST /embed", "`POST /embed/`, which has a slash at its end"),
        ("POST /Classify", "`POST /classify`, which differs in upper and lower case"),
        ("GET /classify", "`POST /classify`, which has another method"),
        ("POST /rank?mode=slow", "`POST /rank?mode=fast`, which needs other parameters"),
        ("POST /clasify", "`POST /classify`"),
        ("POST /v1/classify", "`POST /classify`"),
        ("POST /api/v1/classify", "`POST /classify`"),
        ("POST /classify/hush", "`POST /classify`"),
        ("POST /translate", "`POST /api/translate`"),
        ("POST /v2/models/a-long-name-of-a-model:explain", "`POST /v1/models/{model}:explain`"),
        ("POST /models/iris:predict", "`POST /v1/models/{model}:predict`"),
        ("POST /user/0b1c2d3e-4f50-6172-8394-a5b6c7d8e9f0/score", "`POST /users/{id}/score`"),
    ],
)
def test_the_nearest_call_is_named(line, nearest):
    assert why(line) == f"no endpoint's `call` matches it; the nearest is {nearest}"


@pytest.mark.parametrize("line", ["GET /health", "GET /", "POST /orders/7", "GET " + "/a" * 9000])
def test_a_request_that_is_near_no_call_gets_no_guess(line):
    assert why(line) == "no endpoint's `call` matches it"


def test_a_call_that_repeats_the_path_of_the_upstream():
    found = why("POST /v1/classify", ["POST /v1/classify"], "https://api.example/v1")
    assert found.endswith("which must leave out the path of `upstream`")


def test_another_cause_is_left_as_it_is():
    assert why("POST /classify?x=1") == "it has a parameter that `query` does not list"
