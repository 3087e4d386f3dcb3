"""What becomes of the items of a bulk call that fails, or that has no results."""

import pytest

from coalescer.dialects.parts import Reason
from coalescer.dialects.verdict import Cause
from tests.emulators.bulk_workload import CREATE
from tests.unit.batching.failures.kit import fates_of, healthy, outcomes_of, response
from tests.unit.dialects.bulk.kit import JSON, Api

WRITES = {**CREATE, "atomic": None}
ENVELOPES = {**WRITES, "status": "{result/status}", "reply": "{result/body}"}
WAIT = {"Retry-After": "1"}
MINIMAL = [*JSON, ("Prefer", "count=exact, return=minimal")]


def users(api, names=("ann", "bob"), headers=JSON):
    return [api.post("/users", {"name": name}, headers) for name in names]


async def fate_of(api, reply, probe=healthy):
    (fate,) = {*await outcomes_of(api.planner, users(api), reply, probe)}
    return fate


@pytest.mark.parametrize(
    ("status", "body", "names", "cause"),
    [
        *((status, b"", "abcde", Cause.BAD_ITEM) for status in (400, 403, 404, 409, 413, 500)),
        *((status, b"", "abcde", Cause.UNKNOWN) for status in (302, 401, 405, 502, 503)),
        (400, {"detail": "Batch size should not exceed 4"}, "abcde", Cause.TOO_MANY_ITEMS),
        (413, {"detail": "Batch size should not exceed 4"}, ["a" * 2000] * 5, Cause.TOO_MANY_ITEMS),
        (413, b"", ["a" * 2000] * 5, Cause.TOO_MANY_BYTES),
        (400, {"error": "Bulk item 3 exceeds the maximum"}, "abcde", Cause.BAD_ITEM),
        (400, {"error": "Bulk limit of 3 reached", "created": 3}, "abcde", Cause.BAD_ITEM),
    ],
)
def test_the_likely_cause(status, body, names, cause):
    api = Api(WRITES)
    batch = api.dialect.encode(users(api, names))
    assert api.dialect.verdict(batch, response(status, body)).cause is cause


@pytest.mark.parametrize("status", [401, 405, 413, 429, 503])
@pytest.mark.parametrize("headers", [{}, WAIT])
@pytest.mark.parametrize(
    ("changes", "body"),
    [
        ({}, {"users": [{"status": 201, "body": 7}, {"status": 429}]}),
        ({}, {"users": [{"status": 201}], "message": "request too large"}),
        ({"results": ""}, [{"status": "201 Created"}]),
        ({"status": None}, {"users": [{"id": 7}, {"error": "over the quota"}]}),
        ({"status": None}, {"users": {"7": {"id": 7}}}),
        ({"status": None, "results": ""}, [7, None]),
    ],
)
async def test_an_error_that_holds_results_is_not_passed_on_and_its_writes_are_not_resent(
    changes, body, status, headers
):
    reply = response(status, body, headers)
    assert await fate_of(Api(ENVELOPES, **changes), reply, lambda _: reply) == "unknown"
    assert await fate_of(Api(ENVELOPES, **changes, read=True), reply) == "resent"
    atomic = await fate_of(Api(ENVELOPES, **changes, atomic=True), reply)
    assert atomic == ("resent" if status < 500 else "unknown")


@pytest.mark.parametrize(
    ("results", "body"),
    [
        ("/users", {"users": []}),
        ("/data", {"code": "slow_down", "data": {"status": 429}}),
        ("", {"error": {"message": "Slow down."}}),
        ("", [{"message": "Slow down.", "errorCode": "LIMIT"}]),
    ],
)
async def test_an_error_s_own_members_do_not_pass_for_results(results, body):
    assert await fate_of(Api(ENVELOPES, results=results), response(429, body, WAIT)) == "429"


@pytest.mark.parametrize(
    ("body", "with_retries"),
    [(b"Slow down.", "resent"), (b"At bob.", "unknown"), ({"created": 1}, "unknown")],
)
async def test_throttle_retries_resends_a_write_only_on_a_429_that_shows_no_work(
    body, with_retries
):
    api = Api(WRITES, target={"throttle": {"retries": "1"}})
    assert await fate_of(api, response(429, body, WAIT)) == with_retries


async def test_a_401_is_passed_on_if_it_is_for_any_call():
    api, refusal, probes = Api(WRITES), response(401, {"detail": "No"}), []
    invalid = response(401, b"", {"WWW-Authenticate": 'Bearer error="invalid_token"'})
    assert await fate_of(api, refusal, lambda probe: probes.append(probe) or refusal) == "401"
    assert [(probe.method, probe.body) for probe in probes] == [("GET", b"")]
    assert await fate_of(api, refusal, lambda _: response(405)) == "unknown"
    assert await fate_of(api, invalid, probe=None) == "401"


@pytest.mark.parametrize(("code", "fate"), [("rest_batch_not_allowed", "resent"), ("other", "400")])
async def test_wordpress_s_refusal_of_a_route_is_not_that_item_s_answer(code, fate):
    results = {"users": [{"status": 400, "body": {"code": code}}] * 2}
    assert await fate_of(Api(ENVELOPES), response(207, results)) == fate


def test_a_request_for_no_results_goes_direct_unless_the_endpoint_is_atomic():
    assert users(Api(WRITES), headers=MINIMAL)[0].reason is Reason.HEADER


async def test_an_atomic_endpoint_s_empty_success_is_for_each_item_that_was_sent():
    api = Api(CREATE, key="/name")
    fates = await fates_of(api.planner, users(api, "aba", MINIMAL), response(201))
    assert [*map(str, fates)] == ["201", "201", "resent"]
    assert fates[0].answer.body == b""


@pytest.mark.parametrize(("atomic", "answers"), [(True, 2), (False, 0)])
def test_an_empty_success_that_nobody_asked_for_ends_the_batching(atomic, answers):
    api = Api(CREATE, atomic=atomic)
    decoded = api.decode(users(api), b"", 201)
    assert (decoded.is_unsafe, len(decoded.results)) == (True, answers)
