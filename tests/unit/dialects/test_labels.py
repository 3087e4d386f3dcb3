"""Which configured endpoint or model a request is counted for."""

from coalescer.dialects.parts import Direct
from coalescer.messages import Request
from tests.emulators.bulk_workload import LOOKUP
from tests.unit.dialects.bulk.kit import Api
from tests.unit.dialects.kit import delete, planner_for


def label_when_direct(planner, method, target, headers=()):
    request = Request(method, target, headers)
    assert isinstance(planner.plan(request), Direct)
    return planner.unbatched(request).label


def test_a_bulk_request_has_its_endpoints_call_whether_or_not_it_can_be_batched():
    api = Api(LOOKUP)
    assert [*api.dialect.labels] == [api.get("/users/7").label] == ["GET /users/{id}"]
    assert label_when_direct(api.planner, "GET", "/users/7?unlisted=1") == "GET /users/{id}"
    bypass = [("Coalescer-Bypass", "1")]
    assert label_when_direct(api.planner, "GET", "/users/7", bypass) == "GET /users/{id}"
    assert label_when_direct(api.planner, "GET", "/elsewhere/7") == ""


def test_a_dialect_with_nothing_configured_has_no_labels():
    planner = planner_for("graph")
    assert not planner.dialect.labels and delete(planner, "a").label == ""
