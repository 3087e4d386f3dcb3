"""Overload costs only the excess, and who is refused is refused early."""

import itertools

import pytest

from coalescer.scheduler.labels import Hold
from coalescer.scheduler.window import SendMode
from coalescer.schema.values import Rate
from tests.unit.scheduler.simulation import (
    ADAPTIVE,
    Simulation,
    caller,
    finish,
    in_turn,
    members,
    poisson,
    refused,
    scheduler_for,
)

ONE_SLOT = ADAPTIVE._replace(max_in_flight=1, timeout=2)


@pytest.mark.parametrize(
    ("policy", "latency", "capacity", "mode", "lanes"),
    [
        (ONE_SLOT._replace(max_parts=1), 0.04, 25, SendMode.BATCH, 1),
        (ONE_SLOT, 0.04, 25, SendMode.ALONE, 1),
        (ONE_SLOT._replace(max_parts=1), 0.04, 25, SendMode.BATCH, 7),
        (ONE_SLOT._replace(max_parts=10), in_turn(0, 0.04), 25, SendMode.BATCH, 1),
        (ONE_SLOT._replace(runs_parts_in_turn=True), in_turn(0, 0.04), 25, SendMode.BATCH, 1),
        (ONE_SLOT._replace(max_in_flight=4, max_parts=5), 0.5, 40, SendMode.BATCH, 1),
    ],
)
def test_twice_the_capacity_gets_the_capacity_in_time(policy, latency, capacity, mode, lanes):
    names = itertools.cycle(range(lanes))
    arrivals = poisson(2 * capacity, 120 * capacity)
    run = Simulation(policy, arrivals, latency, make=lambda now: (caller(next(names)), mode))
    in_time = sum(took <= policy.timeout for _, took in run.answered)
    assert in_time >= 0.95 * capacity * arrivals[-1]
    assert in_time >= 0.995 * len(run.answered)
    # Other credentials' later arrivals take turns too, which no forecast can know.
    soon, share = (0, 0.8) if lanes == 1 else (0.3, 0.7)
    assert sum(wait <= soon for wait in run.waits_in_vain) >= share * len(run.refused)


def test_a_burst_that_fits_its_timeout_is_served_whole():
    arrivals = [0.1 * n for n in range(5)] + [1.0] * 45
    run = Simulation(ONE_SLOT._replace(max_parts=1), arrivals, 0.04)
    assert (len(run.answered), run.refused) == (50, [])


def test_nobody_is_sent_with_less_time_left_than_a_call_takes():
    scheduler = scheduler_for(ONE_SLOT)
    scheduler.add(caller(deadline=2), 0)
    finish(scheduler, scheduler.take(0)[0], 0.9)
    scheduler.add(caller(deadline=3), 1)
    (slow,) = scheduler.take(1)
    scheduler.add(late := caller(deadline=2.0), 1)
    scheduler.add(early := caller(deadline=3.8), 1.8)
    finish(scheduler, slow, 1.9)
    assert members(scheduler.take(1.9)[0]) == [early]
    assert refused(scheduler) == [late]


def test_after_an_outage_a_request_that_has_not_waited_is_still_sent():
    run = Simulation(ONE_SLOT, [3 * n for n in range(20)], 2)
    assert len(run.batches) == 20


def test_when_a_retry_needs_a_call_it_is_the_newest_who_goes():
    policy = ADAPTIVE._replace(max_parts=1, rate_limit=Rate(1, 1), timeout=6, may_pause=True)
    scheduler, callers = scheduler_for(policy), [caller(deadline=6) for _ in range(6)]
    for each in callers:
        scheduler.add(each, 0)
    sent, now = [], 0
    while len(sent) < 6:
        for batch in scheduler.take(now):
            sent += members(batch)
            finish(scheduler, batch, now)
            if len(sent) == 3:
                scheduler.pause(callers[2].part.lane, now + 0.002, now)
                callers[2].urgency -= 1
                scheduler.add(callers[2], now)
                assert refused(scheduler) == [callers[5]]
        now = max(now, scheduler.next_take())
    assert sent == [callers[n] for n in (0, 1, 2, 2, 3, 4)]


def test_those_whom_a_mailbox_and_a_rate_limit_leave_no_call_are_refused_at_once():
    policy = ADAPTIVE._replace(rate_limit=Rate(1, 2), timeout=5)
    run = Simulation(policy, [0] * 100, 0.02, make=lambda now: caller(quota="ann"))
    assert (len(run.answered), run.waits_in_vain) == (9, [0] * 91)


def test_the_line_for_a_mailbox_is_bounded_by_the_time_that_its_calls_take():
    policy, arrivals = ADAPTIVE._replace(timeout=2), poisson(80, 2400)
    run = Simulation(policy, arrivals, 0.1, make=lambda now: caller(quota="ann"))
    assert len(run.answered) >= 0.95 * 40 * arrivals[-1]
    assert run.latency(1) <= 2
    assert run.waits_in_vain.count(0) >= 0.8 * len(run.refused)


def test_a_pause_refuses_those_who_cannot_outlast_it():
    scheduler = scheduler_for(ADAPTIVE._replace(may_pause=True, timeout=10))
    scheduler.add(old := caller(deadline=4), 0)
    scheduler.add(new := caller(deadline=10), 0)
    scheduler.pause(old.part.lane, 5, 0)
    assert scheduler.take_refused() == [([old], Hold.THROTTLED, 5)]
    assert members(scheduler.take(5)[0]) == [new]


def test_lanes_that_are_paused_do_not_count_as_ahead_for_a_slot():
    scheduler = scheduler_for(ONE_SLOT._replace(may_pause=True))
    for now in range(3):
        scheduler.add(caller(), now)
        finish(scheduler, scheduler.take(now)[0], now + 0.5)
    for lane in range(20):
        scheduler.pause(caller(lane).part.lane, 50, 3)
        scheduler.add(caller(lane), 3)
    scheduler.take(3)
    scheduler.add(free := caller(deadline=5), 3)
    assert members(scheduler.take(3)[0]) == [free]


def test_some_slow_calls_among_quick_ones_are_no_overload():
    seconds = itertools.cycle([0.8, 0.02, 0.02, 0.02, 0.02])
    arrivals = [n / 3 for n in range(100)]
    assert not Simulation(ONE_SLOT, arrivals, lambda batch: next(seconds)).refused


def test_a_slow_spell_that_is_over_refuses_nobody():
    policy = ONE_SLOT._replace(max_in_flight=4, max_parts=1)
    run = Simulation(policy, [0] * 4 + [5] * 60, lambda batch: 0.05 if batch.started else 1.9)
    assert not run.refused


def test_a_first_burst_is_cut_down_as_soon_as_calls_have_been_measured():
    run = Simulation(ONE_SLOT._replace(max_parts=1), [0] * 200, 0.04)
    assert len(run.answered) >= 45 and max(run.waits_in_vain) < 0.2
