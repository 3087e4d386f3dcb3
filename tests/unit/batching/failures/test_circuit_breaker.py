"""Who goes direct after failed batches, and for how long."""

import pytest

from coalescer.batching.failures.circuit_breaker import CircuitBreaker, Scope
from tests.unit.dialects.kit import JSON, plan, planner_for

GRAPH = planner_for("graph")


def part(token="a", lane="1", method="GET", path="/v1.0/users/7"):
    headers = [("Authorization", token), ("X-Lane", lane), *JSON]
    return plan(GRAPH, method, path, headers, b"" if method == "GET" else b"{}")


READ, WRITE = part(), part(method="POST")


@pytest.fixture
def breaker():
    return CircuitBreaker(GRAPH.dialect, lambda: GRAPH.target)


def fail(breaker, *parts, now=0, is_confirmed=True):
    for each in parts:
        breaker.note_failure(each, 1, "why", now, is_confirmed=is_confirmed)


def intervals(breaker, which, fail_at, count):
    """How long it stays open each time, if every probe fails at once."""
    opened, now = [], 0
    for _ in range(count):
        fail_at(now)
        opened.append(next(n for n in range(1, 99) if not breaker.is_open(which, now + n)))
        now += opened[-1]
    return opened


def test_it_probes_soon_and_backs_off_to_probe_interval(breaker):
    fail(breaker, READ, READ)
    assert not breaker.is_open(READ, 0)
    opened = intervals(breaker, READ, lambda now: fail(breaker, READ, READ, now=now), 7)
    assert opened == [2, 4, 8, 16, 32, 60, 60]


def test_lost_writes_back_off_faster_even_if_batches_work_in_between(breaker):
    def lose(now):
        breaker.note_success(WRITE, now)
        breaker.open(Scope.WRITES, WRITE, "why", now)
        assert not breaker.is_open(READ, now)

    assert intervals(breaker, WRITE, lose, 4) == [2, 8, 32, 60]
    breaker.note_success(WRITE, 200)
    lose(300)
    assert not breaker.is_open(WRITE, 302)


def test_neither_reads_nor_an_earlier_batch_close_the_circuit_for_writes(breaker):
    breaker.open(Scope.WRITES, WRITE, "why", 0)
    breaker.note_success(WRITE, 1)
    breaker.note_success(READ, 1)
    assert breaker.is_open(WRITE, 1)


def test_only_one_probe_is_in_flight(breaker):
    breaker.open(Scope.WRITES, WRITE, "why", 0)
    assert not breaker.is_open(WRITE, 3)
    with breaker.probing(WRITE, 3):
        assert breaker.is_open(WRITE, 90)
    assert not breaker.is_open(WRITE, 90)


@pytest.mark.parametrize(
    ("failed", "direct"),
    [
        ([part()] * 3, [True, False, False]),
        ([part(lane=lane) for lane in "234"], [True, True, False]),
        ([part(token) for token in "bcd"], [True, True, True]),
    ],
)
def test_a_circuit_is_no_wider_than_its_evidence(breaker, failed, direct):
    fail(breaker, *failed)
    assert [breaker.is_open(each, 1) for each in (part(), part(lane="9"), part("z"))] == direct


@pytest.mark.parametrize("has_failed", [True, False])
def test_if_the_first_direct_call_fails_too_batching_was_not_to_blame(breaker, has_failed):
    fail(breaker, READ, READ, READ, is_confirmed=False)
    breaker.note_direct_call(READ, 0, has_failed=has_failed)
    breaker.note_direct_call(READ, 0, has_failed=True)
    assert breaker.is_open(READ, 1) is not has_failed


def test_writes_do_not_back_off_while_the_service_is_down(breaker):
    def lose(now):
        breaker.open(Scope.WRITES, WRITE, "why", now, is_confirmed=False)
        breaker.note_direct_call(WRITE, now, has_failed=True)

    assert intervals(breaker, WRITE, lose, 4) == [2] * 4


def test_one_operation_goes_direct_for_one_credential(breaker):
    breaker.open(Scope.OPERATION, READ, "why", 0)
    others = part(path="/v1.0/users/8"), part(path="/v1.0/groups/7"), WRITE, part("b")
    assert [breaker.is_open(each, 59) for each in others] == [True, False, False, False]
    assert not breaker.is_open(READ, 60)


def test_evidence_of_wrong_answers_outlasts_time_success_and_other_circuits(breaker):
    breaker.open(Scope.UNSAFE, READ, "why", 0)
    breaker.note_success(READ, 1)
    fail(breaker, *(part(lane=str(n)) for n in range(5000)))
    assert breaker.is_open(READ, 10**9)
