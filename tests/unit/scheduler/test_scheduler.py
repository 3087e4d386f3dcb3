"""The scheduler's invariants, on a clock that the tests turn."""

import gc
import random
from collections import Counter

import pytest

from coalescer.scheduler.window import SendMode
from coalescer.schema.values import Rate
from tests.unit.scheduler.simulation import (
    ADAPTIVE,
    FIXED,
    caller,
    finish,
    members,
    scheduler_for,
)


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
            shares_rate_limit=rng.random() < 0.5,
            may_pause=True,
            target_latency=rng.choice([None, 0.05]),
            may_run_calls_in_turn=rng.random() < 0.3,
            runs_parts_in_turn=rng.random() < 0.3,
        )
    scheduler, now = scheduler_for(policy), 0.001
    waiting, flying, departures, added, sent, paused = {}, [], Counter(), [], {}, {}

    def take():
        for batch in scheduler.take(now):
            entries, first = batch.entries, batch.entries[0]
            assert 1 <= len(entries) <= max(policy.max_parts, policy.stretched_parts)
            assert len(entries) == 1 or batch.window.mode is SendMode.BATCH
            items = sum(entry.part.items for entry in entries)
            assert items <= min(entry.part.most_items or 999 for entry in entries)
            assert sum(entry.size for entry in entries) <= policy.max_bytes
            for entry in entries:
                assert all(each.part.merge_key == entry.part.merge_key for each in entry.waiters)
                assert entry.part.merge_key or len(entry.waiters) == 1
            for each in members(batch):
                assert each.part.lane == first.part.lane
                departures[each] += waiting.pop(each, None) is not None
            if batch.window.mode is not SendMode.DIRECT:
                assert now >= paused.get(first.part.lane, 0)
            if limit := policy.rate_limit:
                payer = policy.shares_rate_limit or first.part.request.fields["authorization"]
                sent.setdefault(payer, []).append(now)
                assert sum(now - time <= limit.seconds for time in sent[payer]) <= limit.calls
            flying.append(batch)
        slots = sum(batch.window.mode is not SendMode.DIRECT for batch in flying)
        assert scheduler.in_flight == slots <= policy.max_in_flight
        is_per_token = policy.may_pause
        parts = [entry.part for batch in flying for entry in batch.entries if entry.part.quota]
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
            scheduler.add(
                new, now, rng.choice([SendMode.BATCH] * 8 + [SendMode.ALONE, SendMode.DIRECT])
            )
            waiting[new] = now
            added.append(new)
        elif action < 0.65 and added:
            leaver = rng.choice(added[-10:])
            scheduler.remove(leaver, now)
            departures[leaver] += waiting.pop(leaver, None) is not None
        elif action < 0.66 and added and not is_plain:
            part = rng.choice(added).part
            paused[part.lane] = now + 0.1
            scheduler.pause(part.lane, now + 0.1, now)
        elif action < 0.8 and flying:
            finish(scheduler, flying.pop(rng.randrange(len(flying))), now)
        else:
            now += rng.choice([0.0001, 0.002, 0.02])
        if rng.random() < 0.8:
            take()
    while waiting or flying:
        if flying:
            finish(scheduler, flying.pop(), now)
        else:
            now = max(now, scheduler.next_take())
            assert now < 2000, "somebody starves"
        take()
    assert departures == dict.fromkeys(added, 1)
    assert (len(scheduler.lanes), [*scheduler.lanes], [*scheduler.fair_queue]) == (0, [], [])


def test_windows_fill_while_slots_are_busy_and_lanes_take_turns():
    scheduler = scheduler_for(FIXED._replace(max_in_flight=1, max_parts=2))
    for lane in ["busy"] * 10 + ["modest"]:
        scheduler.add(caller(lane), 0)
    (first,) = scheduler.take(1)
    scheduler.add(caller("modest"), 2)
    finish(scheduler, first, 3)
    (second,) = scheduler.take(3)
    assert [batch.entries[0].part.lane.endpoint for batch in (first, second)] == ["busy", "modest"]
    assert second.callers == 2


def test_a_read_never_joins_one_that_was_sent():
    scheduler = scheduler_for(FIXED)
    scheduler.add(caller(merge_key="read"), 0)
    (sent,) = scheduler.take(1)
    scheduler.add(late := caller(merge_key="read"), 1)
    assert late not in members(sent)
    assert members(scheduler.take(2)[0]) == [late]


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
                finish(scheduler, batch, 0)
        gc.collect()
        objects.append(len(gc.get_objects()))
    assert len(scheduler.lanes) == 1
    assert objects[1] - objects[0] < 100


def test_identical_reads_merge_at_the_highest_urgency_among_them():
    scheduler = scheduler_for(FIXED._replace(max_parts=1, max_in_flight=1))
    scheduler.add(caller(), 0)
    reads = [caller(merge_key="read", urgency=urgency) for urgency in [3] + [1] * 10]
    for each in reads:
        scheduler.add(each, 0)
    (batch,) = scheduler.take(1)
    assert (len(batch.entries), members(batch)) == (1, reads)
