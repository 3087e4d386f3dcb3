"""Windows that aim at a latency target."""

import pytest

from tests.unit.scheduler.simulation import (
    ADAPTIVE,
    LIMITED,
    SERIAL,
    Simulation,
    in_turn,
    poisson,
)


@pytest.mark.parametrize("target", [0.07, 0.15, 0.4])
def test_batches_are_as_large_as_the_latency_target_allows(target):
    run = Simulation(
        SERIAL._replace(target_latency=target), poisson(600, 6000), in_turn(0.015, 0.01)
    )
    assert run.latency(0.9, lambda each: each.arrived > 2) == pytest.approx(target, rel=0.15)
    assert len(run.batches) <= 0.5 * 6000


def test_the_latency_target_is_kept_as_the_upstream_changes_speed():
    def latency(batch):
        return in_turn(0.015, 0.02 if 10 < batch.started < 20 else 0.005)(batch)

    run = Simulation(SERIAL._replace(target_latency=0.1), poisson(600, 18_000), latency)
    for start in (4, 14, 24):
        within = run.latency(0.9, lambda each, start=start: start < each.arrived < start + 5)
        assert within == pytest.approx(0.1, rel=0.15)


def test_a_latency_target_that_cannot_be_met_leaves_the_usual_window():
    arrivals, policy = poisson(600, 6000), ADAPTIVE._replace(target_latency=0.05)
    usual = len(Simulation(ADAPTIVE, arrivals, 0.1).batches)
    assert len(Simulation(policy, arrivals, 0.1).batches) == usual


def test_a_latency_target_holds_no_lone_caller():
    run = Simulation(SERIAL._replace(target_latency=1), [0], 0.01, follow_ups=100)
    assert max(run.waits) == 0


def test_the_rate_limit_outranks_the_latency_target():
    run = Simulation(
        LIMITED._replace(target_latency=0.05), poisson(300, 9000), in_turn(0.015, 0.01)
    )
    assert run.most_calls_in(10) <= 200
    assert run.latency(0.99) < 1
