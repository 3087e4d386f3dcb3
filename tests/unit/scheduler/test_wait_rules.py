"""How long a window waits."""

import pickle
from collections import Counter

import pytest

from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.wait_rules import RULES, rules_for, wait_of
from coalescer.scheduler.window import SendMode
from coalescer.schema.values import Rate
from tests.unit.scheduler.simulation import (
    ADAPTIVE,
    FIXED,
    SERIAL,
    Simulation,
    caller,
    finish,
    members,
    scheduler_for,
)
from tests.unit.scheduler.simulation import poisson as random_arrivals


def test_a_pause_holds_its_whole_lane_and_no_other():
    scheduler = scheduler_for(ADAPTIVE._replace(may_pause=True))
    scheduler.add(early := caller("a"), 1)
    scheduler.pause(early.part.lane, 5, 1)
    scheduler.add(caller("a"), 2, SendMode.ALONE)
    scheduler.add(other := caller("b"), 2)
    assert [members(batch) for batch in scheduler.take(4.9)] == [[other]]
    assert [batch.hold for batch in scheduler.take(5)] == [Hold.THROTTLED] * 2


def test_windows_fill_while_a_server_that_takes_one_batch_at_a_time_is_busy():
    policy = ADAPTIVE._replace(may_run_calls_in_turn=True, max_parts=64)
    run = Simulation(policy, [n * 0.001 for n in range(32)], 0.015, follow_ups=3200)
    assert sum(run.sizes) / len(run.sizes) > 29
    assert max(Simulation(policy, [0], 0.015, follow_ups=100).waits) == 0


def simulate(*arguments, **options):
    simulation = Simulation(*arguments, **options)
    return simulation.sizes, simulation.waits


@pytest.mark.parametrize("max_wait", [0.001, 0.01, 60])
@pytest.mark.parametrize("latency", [0.0001, 0.02])
def test_a_lone_sequential_caller_is_never_held(max_wait, latency):
    _, waits = simulate(ADAPTIVE._replace(max_wait=max_wait), [0], latency, follow_ups=50)
    assert waits == [0] * 51


def test_a_lone_caller_is_not_held_after_a_burst():
    burst = [n * 0.0001 for n in range(100)]
    _, waits = simulate(ADAPTIVE, [*burst, 0.1, 0.2, 0.3], 0.02)
    assert waits[-3:] == [0, 0, 0]


def test_many_callers_fill_their_windows():
    sizes, _ = simulate(ADAPTIVE, [n * 0.0001 for n in range(200)], 0.05, follow_ups=4000)
    assert sum(sizes) / len(sizes) >= 18


def test_sparse_arrivals_are_not_held_even_while_calls_overlap():
    _, waits = simulate(ADAPTIVE, random_arrivals(20, 1000), 0.2)
    assert max(waits[100:]) == 0


def test_dense_arrivals_batch_as_well_as_in_a_fixed_window():
    arrivals = random_arrivals(1000, 5000)
    assert len(simulate(ADAPTIVE, arrivals, 0.02)[0]) <= 1.03 * len(
        simulate(FIXED, arrivals, 0.02)[0]
    )


def test_a_burst_leaves_when_it_is_over_and_not_at_max_wait():
    sizes, waits = simulate(ADAPTIVE._replace(max_wait=5), [n * 0.0001 for n in range(10)], 0.02)
    assert sizes == [1, 9]
    assert max(waits) < 0.003


def test_a_fixed_window_waits_out_max_wait():
    assert simulate(FIXED, [0, 0.004], 0.02) == ([2], [0.010, 0.006])


def test_draining_flushes_open_windows_and_holds_no_new_one():
    scheduler = scheduler_for(FIXED)
    scheduler.add(caller("a"), 0)
    scheduler.drain()
    scheduler.add(caller("b"), 0)
    assert [window.reason for window in scheduler.take(0)] == [FlushReason.DRAIN] * 2


def test_a_sequential_caller_is_not_held_beside_one_slow_call():
    scheduler = scheduler_for(ADAPTIVE)
    scheduler.add(caller("lane"), 0)
    scheduler.take(0)
    held = []
    for n in range(1, 20):
        scheduler.add(caller("lane"), now := n * 0.002)
        at_once = scheduler.take(now)
        held.append(not at_once)
        (window,) = at_once or scheduler.take(now + 1)
        finish(scheduler, window, now + 0.001)
    assert held == [True] + [False] * 18  # the first could be the start of a burst


def test_a_lane_soon_stops_holding_when_steady_traffic_turns_into_rare_bursts():
    bursts = [10 + second + n * 0.0001 for second in range(8) for n in range(7 + second)]
    _, waits = simulate(ADAPTIVE, [*random_arrivals(300, 2000), *bursts], 0.02)
    assert max(waits[:2000]) == pytest.approx(0.010)
    assert max(waits[-40:]) < 0.003


def test_a_lane_soon_batches_well_again_after_a_lull():
    arrivals = [spell * 5 + time for spell in range(5) for time in random_arrivals(300, 200)]
    adaptive, fixed = (len(simulate(policy, arrivals, 0.02)[0]) for policy in (ADAPTIVE, FIXED))
    assert adaptive <= 1.1 * fixed


def test_each_label_has_one_rule():
    labels = [(type(rule.label), rule.label) for rule in RULES]
    assert Counter(labels) == Counter((kind, each) for kind in (FlushReason, Hold) for each in kind)


@pytest.mark.parametrize(
    "aim",
    [
        {"adaptive": False},
        {"max_in_flight": 1},
        {"rate_limit": Rate(20, 1)},
        {"rate_limit": Rate(2, 1)},
        {"pace": Rate(100, 10)},
        {"target_latency": 0.1},
        {"may_run_calls_in_turn": True},
    ],
)
def test_a_batch_is_counted_only_under_rules_that_explain_lists(aim):
    policy = SERIAL._replace(**aim)
    listed = {rule.label for rule in rules_for(policy, SendMode.BATCH)}
    batches = Simulation(policy, random_arrivals(150, 1500), 0.03).batches
    assert {batch.reason for batch in batches} | {b.hold for b in batches if b.hold} <= listed


def test_asking_how_long_a_window_waits_changes_nothing():
    policy = SERIAL._replace(rate_limit=Rate(9, 60), target_latency=0.1, may_run_calls_in_turn=True)
    scheduler = Simulation(policy, random_arrivals(50, 7), 0.01).scheduler
    scheduler.add(waiter := caller(), 1)
    window, rules = waiter.entry.window, rules_for(policy, SendMode.BATCH)
    before = pickle.dumps((window.bursts, window.closed_loop, scheduler.conditions))
    waits = {wait_of(window, rules, scheduler.conditions, 1) for _ in range(3)}
    assert len(waits) == 1
    assert pickle.dumps((window.bursts, window.closed_loop, scheduler.conditions)) == before
