"""Several schedulers, with no limit set, in front of one upstream that has a quota."""

import heapq
import itertools
from collections import deque

import pytest

from tests.unit.scheduler.simulation import SERIAL, caller, finish, members, poisson, scheduler_for

LEARNING = SERIAL._replace(learns_pace=True)


def sliding_window(calls, period):
    times = deque()

    def accepts(now):
        while times and times[0] <= now - period:
            times.popleft()
        return len(times) < calls and not times.append(now)

    return accepts


def fixed_window(calls, period):
    counts = {}

    def accepts(now):
        counts[now // period] = count = counts.get(now // period, 0) + 1
        return count <= calls

    return accepts


def token_bucket(calls, period):
    full_at = 0

    def accepts(now):
        nonlocal full_at
        if full_at - now > period:
            return False
        full_at = max(full_at, now) + period / calls
        return True

    return accepts


def run(arrivals, accepts, latency=0.02, comes_back=False):
    """`arrivals` has each proxy's. Gives each request's arrival, wait and whether it passed."""
    schedulers, order, results = [scheduler_for(LEARNING) for _ in arrivals], itertools.count(), []
    events = [
        (t, next(order), s, None) for s, ts in zip(schedulers, arrivals, strict=True) for t in ts
    ]
    heapq.heapify(events)
    while events:
        now, _, scheduler, event = heapq.heappop(events)
        if event is None:
            scheduler.add(caller(), now)
        elif event != "timer":
            batch, has_passed = event
            if not has_passed:
                scheduler.feedback.note_throttle(batch, caller().part.request, 0, now)
            finish(scheduler, batch, now)
            results += [(w.arrived, batch.started - w.arrived, has_passed) for w in members(batch)]
            if comes_back and now < 30:
                heapq.heappush(events, (now + 0.001, next(order), scheduler, None))
        was_due = scheduler.next_take()
        for batch in scheduler.take(now):
            heapq.heappush(events, (now + latency, next(order), scheduler, (batch, accepts(now))))
        if was_due != (due := scheduler.next_take()) < float("inf"):
            heapq.heappush(events, (due, next(order), scheduler, "timer"))
    return results, schedulers


def after(seconds, results):
    """The share that was refused, and the 99th percentile of the waits."""
    late = [(wait, has_passed) for arrived, wait, has_passed in results if arrived >= seconds]
    return sum(not passed for _, passed in late) / len(late), sorted(late)[len(late) * 99 // 100][0]


@pytest.mark.parametrize("quota", [sliding_window, fixed_window, token_bucket])
@pytest.mark.parametrize("proxies", [1, 4])
@pytest.mark.parametrize("is_even", [False, True])
def test_a_fleet_finds_the_quota(quota, proxies, is_even):
    rate, count = 200 / proxies, 12_000 // proxies
    arrivals = [
        [(n + each / 7) / rate for n in range(count)] if is_even else poisson(rate, count, each)
        for each in range(proxies)
    ]
    results, _ = run(arrivals, quota(100, 5), latency=0.002 if is_even else 0.02)
    refused, p99 = after(15, results)
    assert len(results) == 12_000
    assert refused <= 0.05 and p99 < 0.9


def test_a_quota_with_a_long_period_is_found_too():
    results, _ = run([poisson(20, 12_000)], sliding_window(300, 60))
    assert after(120, results)[0] <= 0.05


def test_a_lone_caller_is_never_held():
    results, _ = run([[0]], sliding_window(100, 5), comes_back=True)
    assert after(0, results)[0] > 0.5
    assert max(wait for _, wait, _ in results) == 0


def test_a_stray_429_is_forgotten():
    calls = itertools.count()
    results, (scheduler,) = run([poisson(100, 9000)], lambda now: next(calls) != 500)
    assert after(85, results)[1] <= LEARNING.max_wait + 1e-9
    assert not scheduler.conditions.limits.paces.by_key
