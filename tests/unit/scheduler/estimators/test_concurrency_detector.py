"""A window waits for a busy server only if that server has no room for another call."""

import heapq
import random

import pytest

from tests.unit.scheduler.simulation import ADAPTIVE, Simulation, poisson

POLICY = ADAPTIVE._replace(may_run_calls_in_turn=True, max_parts=64)


def server(workers, call, part=0.0, spread=0.0):
    """`workers(now)` work on one call each, and the other calls wait in line."""
    rng, ends = random.Random(1), []

    def seconds(batch):
        start = batch.started
        while ends and (ends[0] <= start or len(ends) >= workers(start)):
            start = max(start, heapq.heappop(ends))
        end = start + (call + part * len(batch.entries)) * rng.lognormvariate(0, spread)
        heapq.heappush(ends, end)
        return end - batch.started

    return seconds


def median_after(seconds, run):
    return run.latency(0.5, lambda each: each.arrived >= seconds)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("part", "spread"), [(0, 0), (0.002, 0.1)])
def test_a_server_that_runs_many_calls_at_once_is_not_waited_for(seed, part, spread):
    run = Simulation(POLICY, poisson(30, 480, seed), server(lambda _: 999, 0.2, part, spread))
    assert median_after(8, run) <= 1.05 * (0.2 + part)


def test_times_that_vary_widely_do_not_hide_that():
    run = Simulation(POLICY, poisson(30, 3600), server(lambda _: 999, 0.2, spread=0.3))
    assert median_after(8, run) <= 1.15 * 0.2


@pytest.mark.parametrize(("call", "part"), [(0.2, 0), (0.05, 0.01), (0.03, 0.02)])
@pytest.mark.parametrize("spread", [0, 0.2])
def test_trials_cost_little_on_a_server_that_takes_one_call_at_a_time(call, part, spread):
    arrivals = poisson(30, 3600)
    run = Simulation(POLICY, arrivals, server(lambda _: 1, call, part, spread))
    one_slot = POLICY._replace(max_in_flight=1, may_run_calls_in_turn=False)
    best = Simulation(one_slot, arrivals, server(lambda _: 1, call, part, spread))
    assert median_after(8, run) <= 1.15 * median_after(8, best)


@pytest.mark.parametrize("call", [0.015, 0.2])
def test_a_closed_loop_keeps_its_full_batches(call):
    arrivals = [n * 0.001 for n in range(32)]
    run = Simulation(POLICY, arrivals, server(lambda _: 1, call), follow_ups=6400)
    assert sum(run.sizes) / len(run.sizes) > 28


def test_a_few_workers_are_kept_busy_and_no_more():
    run = Simulation(POLICY, poisson(100, 6000), server(lambda _: 4, 0.2))
    assert median_after(8, run) <= 1.4 * 0.2


def test_a_server_that_loses_its_workers_is_waited_for_again():
    run = Simulation(POLICY, poisson(30, 2400), server(lambda now: 999 if now < 20 else 1, 0.2))
    assert median_after(60, run) <= 0.33
