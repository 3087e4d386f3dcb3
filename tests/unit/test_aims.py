"""Windows that serve an aim, on a simulated clock: a quota, fast requests, a latency target."""

import asyncio
import math
import random
import uuid

import pytest

from coalescer.batching.caller import Caller
from coalescer.batching.observer import Observer
from coalescer.batching.scheduler import Scheduler
from coalescer.batching.shapes import shape_of
from coalescer.batching.window import Hold, Kind
from coalescer.messages import Request
from coalescer.proxy.accounting import REASONS
from coalescer.schema.values import Rate
from coalescer.telemetry.metrics import Metrics
from tests.unit.dialect_kit import plan, planner_for
from tests.unit.simulation import (
    ADAPTIVE,
    FIXED,
    Simulation,
    caller,
    members,
    poisson,
    scheduler_for,
)

SERIAL = ADAPTIVE._replace(max_parts=10, stretched_parts=1000, runs_parts_in_turn=True)
LIMITED = SERIAL._replace(rate_limit=Rate(200, 10))
PACED = SERIAL._replace(pace=Rate(6000, 300))


def in_turn(call, part):
    return lambda batch: call + part * len(batch.leads)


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


@pytest.mark.parametrize("kind", [Kind.DIRECT, Kind.OPEN])
def test_those_who_cannot_be_sent_in_time_are_refused_at_once_and_no_others(kind):
    policy = SERIAL._replace(rate_limit=Rate(3, 10), timeout=25, stretched_parts=10)
    run = Simulation(policy, [0.001] * 200, 0.01, make=lambda now: (caller(), kind))
    assert len(run.batches) == 9
    assert max(run.waits) < 25
    assert len(run.waits) >= (9 if kind is Kind.DIRECT else 60)
    assert len(run.refused) == 200 - len(run.waits)


@pytest.mark.parametrize(("one_budget", "most"), [(False, 60), (True, 20)])
def test_the_limit_is_per_credential_or_per_target(one_budget, most):
    rng = random.Random(1)
    policy = SERIAL._replace(rate_limit=Rate(20, 1), one_budget=one_budget)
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


def test_a_pause_holds_its_whole_lane_and_no_other():
    scheduler = scheduler_for(ADAPTIVE)
    scheduler.add(early := caller("a"), 1)
    assert scheduler.pause(early.part, 5, 1) == [early]
    scheduler.add(caller("a"), 2, Kind.RESEND)
    scheduler.add(other := caller("b"), 2)
    assert [members(batch) for batch in scheduler.take(4.9)] == [[other]]
    assert [batch.hold for batch in scheduler.take(5)] == [Hold.THROTTLED] * 2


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
        return 0.4 if any(map(is_slow, batch.leads)) else 0.02

    run = Simulation(
        ADAPTIVE, poisson(600, 9000), latency, make=mixed_traffic(slow_share, IDS[ids])
    )
    assert run.latency(0.95, lambda each: each.arrived > 8 and not is_slow(each)) <= 1.6 * 0.02
    assert run.calls_between(8, 14) <= most_calls * 36


def test_slow_requests_are_found_where_parts_run_in_turn():
    def latency(batch):
        return 0.015 + sum(0.4 if is_slow(each) else 0.003 for each in batch.leads)

    run = Simulation(SERIAL, poisson(600, 9000), latency, make=mixed_traffic(0.05, IDS["guid"]))
    assert run.latency(0.95, lambda each: each.arrived > 8 and not is_slow(each)) < 0.06


def test_a_shape_that_recovers_is_batched_with_the_others_again():
    def latency(batch):
        return 0.4 if batch.started < 5 and any(map(is_slow, batch.leads)) else 0.02

    run = Simulation(ADAPTIVE, poisson(600, 6000), latency, make=mixed_traffic(0.05, IDS["guid"]))
    apart = [batch.started for batch in run.batches if batch.window.is_apart]
    assert apart[0] < 3
    assert 5 < apart[-1] < 7


@pytest.mark.parametrize("policy", [ADAPTIVE, SERIAL])
def test_shapes_of_one_speed_stay_together_however_much_it_varies(policy):
    rng = random.Random(3)

    def latency(batch):
        times = [rng.lognormvariate(-3, 0.8) for _ in batch.leads]
        return sum(times) if policy.runs_parts_in_turn else max(times)

    arrivals, policy = poisson(600, 12_000), policy._replace(max_in_flight=500)
    several = Simulation(policy, arrivals, latency, make=lambda _: caller(path=rng.choice("abcde")))
    assert len(several.batches) < 1.1 * len(Simulation(policy, arrivals, latency).batches)


def test_the_memory_of_shapes_is_bounded_and_keeps_the_slow_ones():
    rng, known = random.Random(4), mixed_traffic(0.1, IDS["number"])

    def make(now):
        return known(now) if rng.random() < 0.5 else caller(path="".join(rng.choices("abcd", k=12)))

    def latency(batch):
        return 0.4 if any(map(is_slow, batch.leads)) else 0.02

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


def backlog(policy, count, **options):
    scheduler = scheduler_for(policy._replace(max_in_flight=1))
    for _ in range(count):
        scheduler.add(caller(urgency=7, **options), 1)
    (first,) = scheduler.take(2)
    return scheduler, first


@pytest.mark.parametrize("lane", ["lane", "another of the same credential"])
def test_an_urgent_request_goes_in_the_next_batch(lane):
    scheduler, first = backlog(ADAPTIVE, 400, token="a")
    scheduler.add(urgent := caller(lane, urgency=0, token="a"), 50)
    scheduler.finish(first, 51)
    assert urgent in members(scheduler.take(51)[0])


@pytest.mark.parametrize("max_parts", [1, 20])
@pytest.mark.parametrize(("token", "within"), [("a", 9), ("b", 2)])
def test_a_flood_of_urgent_requests_starves_nobody(max_parts, token, within):
    """Neither its own credential's least urgent, nor another credential's."""
    scheduler, batch = backlog(FIXED._replace(max_parts=max_parts), 400, token="a")
    served = []
    for now in range(3, 60):
        for _ in range(30):
            scheduler.add(caller(urgency=0, token=token), now)
        scheduler.finish(batch, now)
        (batch,) = scheduler.take(now)
        served.append(any(each.urgency == 7 for each in members(batch)))
    assert all(any(served[n : n + within]) for n in range(20))


def test_an_urgent_request_is_not_refused_for_a_backlog_behind_it():
    scheduler = scheduler_for(SERIAL._replace(rate_limit=Rate(1, 10)))
    for _ in range(9):
        scheduler.add(caller(urgency=7), 1, Kind.DIRECT)
    scheduler.take(1)
    scheduler.add(urgent := caller(urgency=0), 2)
    assert scheduler.leave_at(urgent, 2) < 12
    assert members(scheduler.take(12)[0]) == [urgent]


def test_windows_fill_while_a_server_that_takes_one_batch_at_a_time_is_busy():
    policy = ADAPTIVE._replace(works_on_one_batch=True, max_parts=64)
    run = Simulation(policy, [n * 0.001 for n in range(32)], 0.015, follow_ups=3200)
    assert sum(run.sizes) / len(run.sizes) > 29
    assert max(Simulation(policy, [0], 0.015, follow_ups=100).waits) == 0


def test_a_spare_call_is_taken_from_nobody():
    part = caller().part
    scheduler, _ = backlog(ADAPTIVE, 1)
    assert scheduler.take_spare(part, 3) is None
    scheduler = scheduler_for(ADAPTIVE._replace(rate_limit=Rate(100, 10)))
    spare = [scheduler.take_spare(part, 1) for _ in range(100)]
    assert 0 < len([*filter(None, spare)]) <= 51


def test_one_credential_s_backlog_gets_no_other_refused():
    scheduler = scheduler_for(SERIAL._replace(rate_limit=Rate(2, 1), one_budget=True))
    for _ in range(20):
        scheduler.add(caller("a", urgency=0), 1, Kind.DIRECT)
    scheduler.take(1)
    scheduler.add(other := caller("b"), 1)
    assert scheduler.leave_at(other, 1) < 2.1


@pytest.mark.parametrize("kind", [Kind.OPEN, Kind.DIRECT])
def test_nobody_waits_behind_a_window_that_is_only_filling(kind):
    scheduler = scheduler_for(SERIAL._replace(rate_limit=Rate(20, 60), one_budget=True))
    for _ in range(12):
        scheduler.add(caller("a"), 1, Kind.DIRECT)
    scheduler.take(1)
    scheduler.add(caller("a"), 2)
    scheduler.add(caller("a"), 2)
    assert scheduler.take(2.1) == []
    scheduler.add(lone := caller("b"), 2.2, kind)
    assert [members(batch) for batch in scheduler.take(2.2)] == [[lone]]


def test_lanes_that_fill_for_one_slow_budget_leave_one_at_a_time():
    rng = random.Random(1)
    policy = SERIAL._replace(rate_limit=Rate(20, 10), one_budget=True)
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


async def test_observed_callers_who_still_wait_at_the_end_are_counted():
    planner = planner_for("graph", max_in_flight="1", window={"max_requests": "4"})
    metrics = Metrics(REASONS).of("api")
    observer = Observer(planner.target, planner.dialect, metrics)
    for n in range(48):
        observer.watch(Caller(part=plan(planner, "GET", f"/v1.0/users/{n}"), deadline=math.inf))
    await asyncio.sleep(0.01)
    observer.close()
    assert metrics.observed_calls == 12
