"""Keeping slow kinds of request from holding up fast ones."""

import random
import uuid

import pytest

from coalescer.messages import Request
from coalescer.scheduler.estimators.slow_shapes import shape_of
from tests.unit.scheduler.simulation import (
    ADAPTIVE,
    SERIAL,
    Simulation,
    caller,
    poisson,
)


def mixed_traffic(slow_share, new_id):
    rng = random.Random(2)

    def make(_now):
        kind = "transitiveMemberOf" if rng.random() < slow_share else "manager"
        return caller(path=f"/v1.0/users/{new_id(rng)}/{kind}")

    return make


def is_slow(each):
    return each.part.request.path.endswith("Of")


IDS = {
    "guid": lambda rng: uuid.UUID(int=rng.getrandbits(128)),
    "number": lambda rng: rng.randrange(10**6),
    "address": lambda rng: "".join(rng.choices("abcdefgh", k=8)) + "@example.com",
}


@pytest.mark.parametrize("ids", IDS)
@pytest.mark.parametrize(("slow_share", "most_calls"), [(0.05, 25), (0.5, 30)])
def test_slow_requests_stop_holding_up_fast_ones(ids, slow_share, most_calls):
    def latency(batch):
        return 0.4 if any(map(is_slow, batch.entries)) else 0.02

    run = Simulation(
        ADAPTIVE, poisson(600, 9000), latency, make=mixed_traffic(slow_share, IDS[ids])
    )
    assert run.latency(0.95, lambda each: each.arrived > 8 and not is_slow(each)) <= 1.6 * 0.02
    assert run.calls_between(8, 14) <= most_calls * 36


def test_slow_requests_are_found_where_parts_run_in_turn():
    def latency(batch):
        return 0.015 + sum(0.4 if is_slow(each) else 0.003 for each in batch.entries)

    run = Simulation(SERIAL, poisson(600, 9000), latency, make=mixed_traffic(0.05, IDS["guid"]))
    assert run.latency(0.95, lambda each: each.arrived > 8 and not is_slow(each)) < 0.06


def test_a_shape_that_recovers_is_batched_with_the_others_again():
    def latency(batch):
        return 0.4 if batch.started < 5 and any(map(is_slow, batch.entries)) else 0.02

    run = Simulation(ADAPTIVE, poisson(600, 6000), latency, make=mixed_traffic(0.05, IDS["guid"]))
    apart = [batch.started for batch in run.batches if batch.window.is_apart]
    assert apart[0] < 3
    assert 5 < apart[-1] < 7


@pytest.mark.parametrize("policy", [ADAPTIVE, SERIAL])
def test_shapes_of_one_speed_stay_together_however_much_it_varies(policy):
    rng = random.Random(3)

    def latency(batch):
        times = [rng.lognormvariate(-3, 0.8) for _ in batch.entries]
        return sum(times) if policy.runs_parts_in_turn else max(times)

    arrivals, policy = poisson(600, 12_000), policy._replace(max_in_flight=500)
    several = Simulation(policy, arrivals, latency, make=lambda _: caller(path=rng.choice("abcde")))
    assert len(several.batches) < 1.1 * len(Simulation(policy, arrivals, latency).batches)


def test_the_memory_of_shapes_is_bounded_and_keeps_the_slow_ones():
    rng, known = random.Random(4), mixed_traffic(0.1, IDS["number"])

    def make(now):
        return known(now) if rng.random() < 0.5 else caller(path="".join(rng.choices("abcd", k=12)))

    def latency(batch):
        return 0.4 if any(map(is_slow, batch.entries)) else 0.02

    shapes = Simulation(ADAPTIVE, poisson(600, 9000), latency, make=make).scheduler.shapes
    assert len(shapes) <= 256
    assert shapes.apart == {"GET /*/users/*/transitiveMemberOf"}


@pytest.mark.parametrize(
    ("path", "shape"),
    [
        ("/api/data/v9.2/accounts(7f3a)/contacts", "/api/data/*/accounts*/contacts"),
        ("/shop/Books(title='a b')", "/shop/Books*"),
        ("/beta/users/ann%40example.com/messages/AAMk=", "/beta/users/*/messages/*"),
    ],
)
def test_a_shape_folds_the_ids(path, shape):
    assert shape_of(Request("GET", f"{path}?q=1")) == f"GET {shape}"
