"""A batch call that is refused or throttled, and what the callers and the operator are told."""

import pytest

from tests.emulators import Reply, json_reply
from tests.emulators.workloads import WORKLOADS, Dataverse
from tests.support.client import Ask, send_all
from tests.support.proxy import Proxy, wait_until
from tests.support.waiting import problem

from .harness import proxied, statuses, was_batched, window_of

ODATA, BLOB = WORKLOADS["odata"], WORKLOADS["azure-blob"]
CHALLENGE = Reply(401, {"WWW-Authenticate": "Basic"})
TENANT_THROTTLED = json_reply(
    429,
    {"error": {"code": "TenantRequestsThrottled"}},
    {"Retry-After": "17", "x-ms-ratelimit-remaining-tenant-reads": "0"},
)


def why_suspended(proxy):
    (event,) = wait_until(lambda: proxy.events("batching_suspended"), "batching to be suspended")
    return event["detail"]


async def write_until_suspended(workload, up, proxy):
    """Every write gets its own direct answer and runs once. Returns the log's explanation."""
    for first in range(0, 6, 2):
        asks = [workload.write(first), workload.write(first + 1)]
        assert all(map(workload.is_answer_to, asks, await send_all(proxy.url, asks)))
    why = why_suspended(proxy)
    (answer,) = await send_all(proxy.url, [workload.write(6)])
    assert answer.how == "direct; reason=batch_unavailable"
    assert [workload.times_ran(up, n) for n in range(7)] == [1] * 7
    return why


async def test_a_sign_in_is_not_refused_because_the_batch_needs_a_session(shared):
    up, url = shared("odata")
    up.authorize = lambda operation: None  # the batch call still needs its token
    up.canned = {f"{ODATA.root}/Login": json_reply(200, {}, {"Set-Cookie": "session=1"})}
    answers = await send_all(url, [Ask("POST", f"{ODATA.root}/Login", {}, {})] * 6)
    assert {(a.status, a.header("set-cookie")) for a in answers} == {(200, "session=1")}
    assert (len(up.batches), len(up.ledger)) == (1, 6)


async def test_a_private_part_costs_only_its_own_caller_a_401(shared):
    up, url = shared("odata")
    asks = [ODATA.read(0), *map(ODATA.write, range(5))]
    up.canned, up.turn_away = {asks[0].target: CHALLENGE}, lambda call: CHALLENGE
    assert statuses(await send_all(url, asks)) == [401] + [204] * 5


@pytest.mark.parametrize(
    ("dialect", "refusal", "named"),
    [
        ("odata", CHALLENGE, ["/odata/shop/$batch ", "credential"]),
        ("odata", Reply(403, {"X-CSRF-Token": "Required"}), ["X-CSRF-Token"]),
        ("graph", Reply(412), ["/v1.0/$batch ", "412"]),
        ("arm", TENANT_THROTTLED, ["/batch ", "tenant's reads"]),
        (
            "azure-blob",
            Reply(403, {"x-ms-error-code": "AuthorizationPermissionMismatch"}),
            ["/box ", "containers/write"],
        ),
    ],
)
async def test_a_lasting_refusal_of_the_batch_alone_falls_back(dialect, refusal, named):
    with proxied(dialect, window_of(2)) as (up, proxy):
        up.turn_away = lambda call: refusal
        why = await write_until_suspended(WORKLOADS[dialect], up, proxy)
    assert all(words in why for words in [up.url, *named]), why
    assert "?" not in why


async def test_a_token_that_fails_directly_too_does_not_switch_batching_off():
    graph = WORKLOADS["graph"]
    with proxied("graph", window_of(2)) as (up, proxy):
        for _ in range(5):
            answers = await send_all(proxy.url, [graph.write(n, "expired") for n in (1, 2)])
            assert all(a.status == 401 and a.header("www-authenticate") for a in answers)
        assert not proxy.events("batching_suspended")
    assert len(up.batches) == 5


@pytest.mark.parametrize(
    ("dialect", "header"),
    [("odata", "Retry-After"), ("graph", "Retry-After"), ("arm", "x-ms-retry-after-ms")],
)
async def test_a_503_with_a_wait_is_passed_on_and_nothing_is_resent(dialect, header):
    workload = WORKLOADS[dialect]
    with proxied(dialect, window_of(2)) as (up, proxy):
        up.turn_away = lambda call: Reply(503, {header: "30"}, b"Busy")
        for n in range(4):
            # A lane for each round, in case a throttled one is held back.
            asks = [workload.read(n, f"a{n}"), workload.write(n, f"a{n}")]
            read, write = await send_all(proxy.url, asks)
            assert (read.status, read.header(header), read.body) == (503, "30", b"Busy")
            assert (problem(write)[::2], write.header(header)) == ((502, "unknown"), "30")
        assert not proxy.events("batching_suspended")
    assert len(up.calls) == len(up.batches) == 4


@pytest.mark.parametrize(
    ("status", "code", "expected"), [(503, "ServerBusy", 503), (500, "OperationTimedOut", 502)]
)
async def test_a_busy_storage_account_gets_no_more_calls_for_it(status, code, expected):
    with proxied("azure-blob", window_of(2)) as (up, proxy):
        up.turn_away = lambda call: up.error(status, code, "Try again later.")
        for _ in range(4):
            answers = await send_all(proxy.url, [BLOB.write(1), BLOB.write(2)])
            assert {(a.status, a.header("x-ms-error-code")) for a in answers} == {(expected, code)}
    assert len(up.calls) == len(up.batches) == 4


@pytest.mark.parametrize("fails_odd_parts", [True, False], ids=["each-part", "whole-batch"])
@pytest.mark.parametrize(
    ("server", "mend"),
    [
        ({"part_urls": "relative", "odata_version": 2}, "`odata_version: 2`"),
        ({"part_urls": "absolute"}, "`part_urls: absolute`"),
    ],
)
async def test_a_wrong_odata_setting_costs_only_the_batching(server, mend, fails_odd_parts):
    workload = Dataverse(service_root="/svc", **server)
    with (
        workload.emulator() as up,
        Proxy.to("odata", up.url, window=window_of(2), service_root="/svc") as proxy,
    ):
        up.fails_odd_parts = fails_odd_parts
        why = await write_until_suspended(workload, up, proxy)
        up.violations.clear()
    assert f"{up.url}/svc/$batch " in why
    assert mend in why


async def test_a_missing_service_root_is_named():
    with ODATA.emulator() as up, Proxy.to("odata", up.url, window=window_of(2)) as proxy:
        why = await write_until_suspended(ODATA, up, proxy)
    assert f"{up.url}/$batch " in why
    assert "`service_root`" in why


async def test_a_v2_service_that_takes_the_reads_does_not_fail_the_writes():
    v2 = Dataverse(service_root="/svc", part_urls="relative", odata_version=2)
    asks = [v2.read(1), v2.write(1)]
    with (
        v2.emulator() as up,
        Proxy.to("odata", up.url, window=window_of(2), service_root="/svc") as proxy,
    ):
        up.fails_odd_parts = True
        answers = await send_all(proxy.url, asks)
        assert "`odata_version: 2`" in proxy.log_text
    assert all(map(v2.is_answer_to, asks, answers))
    assert list(map(was_batched, answers)) == [True, False]


async def test_errors_are_believed_once_a_part_has_succeeded():
    missing = [ODATA.read(f"missing-{n}") for n in range(2)]
    with proxied("odata", window_of(2)) as (_, proxy):
        rounds = [*[missing] * 4, [ODATA.read(1), missing[0]], missing]
        first, *_, last = [await send_all(proxy.url, asks) for asks in rounds]
        assert not proxy.events("batching_suspended")
    assert statuses(first) == statuses(last) == [404, 404]
    assert (any(map(was_batched, first)), all(map(was_batched, last))) == (False, True)
