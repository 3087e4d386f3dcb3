"""Staying under a rate limit or a published pace, by filling windows."""

import itertools
import random

import pytest

from coalescer.scheduler.scheduler import Scheduler
from coalescer.scheduler.window import SendMode
from coalescer.schema.values import Rate
from tests.unit.scheduler.simulation import (
    ADAPTIVE,
    LIMITED,
    SERIAL,
    Simulation,
    backlog,
    caller,
    in_turn,
    members,
    poisson,
    scheduler_for,
)

PACED = SERIAL._replace(pace=Rate(6000, 300))


@pytest.mark.parametrize("rate", [25, 60, 300])
@pytest.mark.parametrize("latency", [0.002, 0.02, in_turn(0.015, 0.004)])
def test_a_rate_limit_is_kept_by_filling_and_without_a_stall(rate, latency):
    run = Simulation(LIMITED, poisson(rate, rate * 32), latency)
    assert run.most_calls_in(10) <= 200
    assert not run.refused
    assert run.latency(0.99) < 0.6
    assert run.calls_between(10, 30) > 300  # and the calls are not wasted


def test_a_size_that_the_user_set_is_not_passed():
    run = Simulation(LIMITED._replace(stretched_parts=10), poisson(300, 3000), 0.02)
    assert max(run.sizes) == 10
    assert run.most_calls_in(10) <= 200


def test_a_stretched_batch_of_serial_parts_stays_well_inside_the_timeout():
    policy = SERIAL._replace(rate_limit=Rate(2, 10))
    run = Simulation(policy, [0.001] * 30 + [20] * 1000, in_turn(0.02, 0.1))
    assert 100 < max(run.sizes) <= 300


@pytest.mark.parametrize("policy", [LIMITED, PACED])
def test_well_below_the_limit_nothing_waits_longer(policy):
    arrivals = poisson(5, 1000) + [100 + n * 0.0001 for n in range(50)]
    assert Simulation(policy, arrivals, 0.05).waits == Simulation(SERIAL, arrivals, 0.05).waits


@pytest.mark.parametrize("calls", [5, 300])
def test_a_lone_caller_may_use_up_a_limit_almost_at_once_and_then_waits(calls):
    run = Simulation(SERIAL._replace(rate_limit=Rate(calls, 60)), [0], 0.01, follow_ups=calls)
    assert sum(run.waits[:calls]) < 0.04 + 0.05 * calls * 0.01
    assert 55 < run.waits[calls] < 62


@pytest.mark.parametrize("rate", [8, 50])
def test_a_steady_stream_that_never_overlaps_is_batched_before_the_limit_is_spent(rate):
    arrivals = [n / rate for n in range(150 * rate)]
    run = Simulation(SERIAL._replace(rate_limit=Rate(100, 60)), arrivals, 0.002)
    assert run.most_calls_in(60) <= 100
    assert max(run.waits) < 2


def test_while_the_proxy_winds_down_a_rate_limit_still_fills_windows():
    arrivals, policy = poisson(50, 3000), SERIAL._replace(rate_limit=Rate(300, 60))
    run = Simulation(policy, arrivals, 0.06, prepare=Scheduler.wind_down)
    assert run.sizes == Simulation(policy, arrivals, 0.06).sizes


@pytest.mark.parametrize("mode", [SendMode.DIRECT, SendMode.BATCH])
def test_those_who_cannot_be_sent_in_time_are_refused_at_once_and_no_others(mode):
    policy = SERIAL._replace(rate_limit=Rate(3, 10), timeout=25, stretched_parts=10)
    run = Simulation(policy, [0.001] * 200, 0.01, make=lambda now: (caller(), mode))
    assert len(run.batches) == 9
    assert max(run.waits) < 25
    assert len(run.waits) >= (9 if mode is SendMode.DIRECT else 60)
    assert len(run.refused) == 200 - len(run.waits)


@pytest.mark.parametrize(("shares_rate_limit", "most"), [(False, 60), (True, 20)])
def test_the_limit_is_per_credential_or_per_target(shares_rate_limit, most):
    rng = random.Random(1)
    policy = SERIAL._replace(rate_limit=Rate(20, 1), shares_rate_limit=shares_rate_limit)
    run = Simulation(policy, poisson(300, 3000), 0.02, make=lambda _: caller(rng.choice("abc")))
    assert 0.8 * most < run.most_calls_in(1) <= most
    assert run.latency(0.99) < 0.6


@pytest.mark.parametrize("latency", [0.001, 0.02, 0.2])
def test_a_published_pace_is_reached_soon(latency):
    run = Simulation(PACED, poisson(60, 60 * 90), latency)
    assert run.calls_between(20, 30) <= 200 + 15
    assert run.calls_between(20, 80) <= 1200
    assert max(run.waits) <= 0.5


def test_a_published_pace_holds_no_full_window_and_stretches_none():
    run = Simulation(PACED, poisson(1000, 6000), 0.02)
    assert max(run.sizes) == 10
    assert max(run.waits[:-10]) < 0.05


def test_a_published_pace_never_holds_a_lone_caller():
    assert max(Simulation(PACED, [0], 0.005, follow_ups=2000).waits) == 0


@pytest.mark.parametrize("callers", [2, 5, 8])
def test_a_published_pace_hardly_slows_a_few_callers_who_wait_for_their_answers(callers):
    ends = [
        Simulation(policy, [0] * callers, 0.01, follow_ups=callers * 1500).batches[-1].started
        for policy in (SERIAL, PACED)
    ]
    assert ends[1] < 1.25 * ends[0]


def test_a_spare_call_is_taken_from_nobody():
    part = caller().part
    scheduler, _ = backlog(ADAPTIVE, 1)
    assert scheduler.spare_permit(part, 3) is None
    scheduler = scheduler_for(ADAPTIVE._replace(rate_limit=Rate(100, 10)))
    spare = [scheduler.spare_permit(part, 1) for _ in range(100)]
    assert 0 < len([*filter(None, spare)]) <= 51


@pytest.mark.parametrize("mode", [SendMode.BATCH, SendMode.DIRECT])
def test_nobody_waits_behind_a_window_that_is_only_filling(mode):
    scheduler = scheduler_for(SERIAL._replace(rate_limit=Rate(20, 60), shares_rate_limit=True))
    for _ in range(12):
        scheduler.add(caller("a"), 1, SendMode.DIRECT)
    scheduler.take(1)
    scheduler.add(caller("a"), 2)
    scheduler.add(caller("a"), 2)
    assert scheduler.take(2.1) == []
    scheduler.add(lone := caller("b"), 2.2, mode)
    assert [members(batch) for batch in scheduler.take(2.2)] == [[lone]]


def test_lanes_that_fill_for_one_slow_rate_limit_leave_one_at_a_time():
    rng = random.Random(1)
    policy = SERIAL._replace(rate_limit=Rate(20, 10), shares_rate_limit=True)
    run = Simulation(policy, poisson(60, 3600), 0.1, make=lambda _: caller(rng.choice("abc")))
    assert run.most_calls_in(10) <= 20
    assert run.latency(0.99, lambda each: each.arrived > 20) < 4


def test_a_credential_with_no_calls_left_holds_no_other_s_mailbox():
    scheduler = scheduler_for(ADAPTIVE._replace(rate_limit=Rate(1, 60)))
    scheduler.add(caller("a"), 1)
    scheduler.take(1)
    for _ in range(4):
        scheduler.add(caller("a", quota="bob"), 2)
    scheduler.add(other := caller("b", quota="bob"), 2)
    assert [members(batch) for batch in scheduler.take(3)] == [[other]]


@pytest.mark.parametrize("rate", [20, 200])
def test_no_period_holds_more_items_than_the_limit_and_calls_are_still_batched(rate):
    policy = SERIAL._replace(rate_limit=Rate(100, 1), counts_items=True, timeout=3)
    sizes = itertools.cycle([1, 1, 7])
    run = Simulation(
        policy, poisson(rate, rate * 20), 0.02, make=lambda _: caller(items=next(sizes))
    )
    times = [b.started for b in run.batches for e in b.entries for _ in range(e.part.items)]
    assert min(late - early for early, late in zip(times, times[100:], strict=False)) >= 1
    if rate == 200:
        assert len(times) >= 0.9 * 100 * times[-1]
        assert len(run.answered) > 2 * len(run.batches)
        assert run.waits_in_vain.count(0) > 0.9 * len(run.refused)
    else:
        assert not run.refused


def test_a_request_that_is_larger_than_the_limit_goes_by_itself_once_all_is_free():
    policy = SERIAL._replace(rate_limit=Rate(5, 1), counts_items=True)
    sizes = iter([1, 9, 1])
    run = Simulation(policy, [0, 0.1, 0.1], 0.02, make=lambda _: caller(items=next(sizes)))
    assert [(batch.cost, int(batch.started)) for batch in run.batches] == [(1, 0), (9, 1), (1, 2)]


def test_a_spare_call_counts_for_its_items():
    scheduler = scheduler_for(SERIAL._replace(rate_limit=Rate(100, 60), counts_items=True))
    assert scheduler.spare_permit(caller(items=30).part, 0).cost == 30
    assert scheduler.spare_permit(caller(items=30).part, 30) is None
