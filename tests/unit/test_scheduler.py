"""The window core, on a clock that the tests turn."""

import gc
import random
from collections import Counter

import pytest

from coalescer.batching.window import FlushReason, Kind
from coalescer.schema.values import Rate
from tests.unit.simulation import ADAPTIVE, FIXED, Simulation, caller, members, scheduler_for
from tests.unit.simulation import poisson as random_arrivals


@pytest.mark.parametrize("seed", range(200))
def test_random_histories_keep_every_invariant(seed):
    rng = random.Random(seed)
    is_plain = seed % 2  # with no aim that may hold a window past max_wait
    policy = ADAPTIVE._replace(
        adaptive=rng.random() < 0.5,
        max_wait=rng.choice([0, 0.001, 0.01, 0.5]),
        max_parts=rng.choice([1, 2, 5, 20]),
        max_bytes=rng.choice([100, 400, 10**6]),
        max_in_flight=rng.choice([1, 2, 64]),
        parts_per_quota=rng.choice([1, 4]),
    )
    if not is_plain:
        policy = policy._replace(
            stretched_parts=rng.choice([policy.max_parts, 50]),
            **{rng.choice(["rate_limit", "rate_limit", "pace"]): Rate(rng.choice([1, 3, 20]), 0.3)},
            one_budget=rng.random() < 0.5,
            target_latency=rng.choice([None, 0.05]),
            works_on_one_batch=rng.random() < 0.3,
            runs_parts_in_turn=rng.random() < 0.3,
        )
    scheduler, now = scheduler_for(policy), 0.001
    waiting, flying, departures, added, sent, paused = {}, [], Counter(), [], {}, {}

    def take():
        for batch in scheduler.take(now):
            leads, first = batch.leads, batch.leads[0]
            assert 1 <= len(leads) <= max(policy.max_parts, policy.stretched_parts)
            assert len(leads) == 1 or batch.window.kind is Kind.OPEN
            items = sum(lead.part.items for lead in leads)
            assert items <= min(lead.part.most_items or 999 for lead in leads)
            assert sum(lead.size for lead in leads) <= policy.max_bytes
            for lead in leads:
                assert all(each.part.merge_key == lead.part.merge_key for each in lead.party())
                assert lead.part.merge_key or not lead.others
            for each in members(batch):
                assert each.part.lane == first.part.lane
                departures[each] += waiting.pop(each, None) is not None
            if batch.window.kind is not Kind.DIRECT:
                assert now >= paused.get(first.part.lane, 0)
            if limit := policy.rate_limit:
                payer = policy.one_budget or first.part.request.fields["authorization"]
                sent.setdefault(payer, []).append(now)
                assert sum(now - time <= limit.seconds for time in sent[payer]) <= limit.calls
            flying.append(batch)
        slots = sum(batch.window.kind is not Kind.DIRECT for batch in flying)
        assert scheduler.in_flight == slots <= policy.max_in_flight
        is_per_token = policy.rate_limit and not policy.one_budget
        parts = [lead.part for batch in flying for lead in batch.leads if lead.part.quota]
        quotas = Counter(
            (p.quota, is_per_token and p.request.fields["authorization"]) for p in parts
        )
        assert max(quotas.values(), default=0) <= policy.parts_per_quota
        assert now < scheduler.next_take()
        free = [since for each, since in waiting.items() if not each.part.quota]
        if is_plain and free and slots < policy.max_in_flight:
            assert scheduler.next_take() <= min(free) + policy.max_wait

    for _ in range(400):
        action = rng.random()
        if action < 0.55:
            merge_key = rng.choice([None, None, "same", "other"])
            new = caller(
                lane := rng.choice("xxxyz"),
                rng.randint(1, 100),
                token="one" if lane in "xy" else "two",
                urgency=rng.choice([0, 3, 3, 3, 7]),
                deadline=now + 1000,
                merge_key=merge_key,
                quota={"same": None, "other": "a"}.get(merge_key, rng.choice([None, "a", "b"])),
                items=rng.choice([1, 1, 3]),
                most_items=rng.choice([None] * 9 + [3]),
            )
            scheduler.add(new, now, rng.choice([Kind.OPEN] * 8 + [Kind.RESEND, Kind.DIRECT]))
            waiting[new] = now
            added.append(new)
        elif action < 0.65 and added:
            leaver = rng.choice(added[-10:])
            scheduler.remove(leaver, now)
            departures[leaver] += waiting.pop(leaver, None) is not None
        elif action < 0.66 and added and not is_plain:
            part = rng.choice(added).part
            paused[part.lane] = now + 0.1
            scheduler.pause(part, now + 0.1, now)
        elif action < 0.8 and flying:
            scheduler.finish(flying.pop(rng.randrange(len(flying))), now)
        else:
            now += rng.choice([0.0001, 0.002, 0.02])
        if rng.random() < 0.8:
            take()
    while waiting or flying:
        if flying:
            scheduler.finish(flying.pop(), now)
        else:
            now = max(now, scheduler.next_take())
            assert now < 2000, "somebody starves"
        take()
    assert departures == dict.fromkeys(added, 1)
    assert (len(scheduler.lanes), [*scheduler.lanes], [*scheduler.accounts]) == (0, [], [])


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


def test_windows_fill_while_slots_are_busy_and_lanes_take_turns():
    scheduler = scheduler_for(FIXED._replace(max_in_flight=1, max_parts=2))
    for lane in ["busy"] * 10 + ["modest"]:
        scheduler.add(caller(lane), 0)
    (first,) = scheduler.take(1)
    scheduler.add(caller("modest"), 2)
    scheduler.finish(first, 3)
    (second,) = scheduler.take(3)
    assert [batch.leads[0].part.lane.endpoint for batch in (first, second)] == ["busy", "modest"]
    assert second.callers == 2


def test_a_read_never_joins_one_that_was_sent():
    scheduler = scheduler_for(FIXED)
    scheduler.add(caller(merge_key="read"), 0)
    (sent,) = scheduler.take(1)
    scheduler.add(late := caller(merge_key="read"), 1)
    assert late not in members(sent)
    assert members(scheduler.take(2)[0]) == [late]


def test_draining_flushes_open_windows_and_holds_no_new_one():
    scheduler = scheduler_for(FIXED)
    scheduler.add(caller("a"), 0)
    scheduler.drain()
    scheduler.add(caller("b"), 0)
    assert [window.reason for window in scheduler.take(0)] == [FlushReason.DRAIN] * 2


@pytest.mark.parametrize("limit", [None, Rate(5, 3600)])
def test_lanes_of_rotating_tokens_leave_a_bounded_amount_behind(limit):
    scheduler = scheduler_for(ADAPTIVE._replace(max_in_flight=2, rate_limit=limit))
    scheduler.add(caller("stuck"), 0)
    scheduler.take(0)
    objects = []
    for spell in (1, 2):
        for token in range(spell * 10**5, spell * 10**5 + 10_500):
            scheduler.add(new := caller(token), 0)
            if token % 100 == 0:
                scheduler.remove(new, 0)
            for batch in scheduler.take(0):
                scheduler.finish(batch, 0)
        gc.collect()
        objects.append(len(gc.get_objects()))
    assert len(scheduler.lanes) == 1
    assert objects[1] - objects[0] < 100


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
        scheduler.finish(window, now + 0.001)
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
