"""A scheduler, callers and an upstream, on a clock that the test turns."""

import heapq
import itertools
import math
import random

from coalescer.dialects.parts import Lane, Part
from coalescer.messages import Request
from coalescer.scheduler.limits.upstream_limits import UpstreamLimits
from coalescer.scheduler.policy import Policy
from coalescer.scheduler.scheduler import Scheduler
from coalescer.scheduler.window import SendMode, Waiter
from coalescer.schema.values import Rate

ADAPTIVE = Policy(True, 0.010, 20, 10**6, 64, 4)
FIXED = ADAPTIVE._replace(adaptive=False)


def scheduler_for(policy):
    return Scheduler(policy, lambda request: request.fields["authorization"], UpstreamLimits())


def caller(lane="lane", size=1, *, token=None, path="/a", urgency=3, deadline=math.inf, **part):
    request = Request("GET", path, [("Authorization", str(token or lane))])
    part = Part(request, Lane(str(lane), (("authorization", str(token)),)), [], **part)
    return Waiter(part, size, urgency, deadline)


def members(batch):
    return [each for entry in batch.entries for each in entry.waiters]


def refused(scheduler):
    return [each for refusal in scheduler.take_refused() for each in refusal.waiters]


def finish(scheduler, batch, now):
    batch.was_answered = True
    scheduler.release(batch, now)


def poisson(rate, count, seed=1):
    rng = random.Random(seed)
    return list(itertools.accumulate(rng.expovariate(rate) for _ in range(count)))


class Simulation:
    """`latency` is seconds, or a function of the batch. Each of the first `follow_ups` answers
    brings a new request. `make(now)` gives a caller, or a caller and its send mode.
    """

    def __init__(
        self, policy, arrivals, latency, follow_ups=0, make=lambda now: caller(), prepare=None
    ):
        self.scheduler = scheduler = scheduler_for(policy)
        if prepare:
            prepare(scheduler)
        self.batches, self.waits, self.answered, self.refused = [], [], [], []
        self.waits_in_vain = []
        order, since, now = itertools.count(), {}, 0
        events = [(time, next(order), None) for time in sorted(arrivals)]
        while events or since:
            if events and events[0][0] <= max(scheduler.next_take(), -1):
                now, _, batch = heapq.heappop(events)
                if batch is None:
                    made = make(now)
                    new, mode = made if isinstance(made, tuple) else (made, SendMode.BATCH)
                    new.deadline = now + policy.timeout
                    scheduler.add(new, now, mode)
                    since[new] = now
                else:
                    finish(scheduler, batch, now)
                    self.answered += [(each, now - each.arrived) for each in members(batch)]
                    for n in range(min(batch.callers, follow_ups)):
                        follow_ups -= 1
                        heapq.heappush(events, (now + 0.0002 + n * 0.0001, next(order), None))
            else:
                now = max(now, scheduler.next_take())
                assert now < math.inf, "callers wait, and nothing will ever send them"
            for batch in scheduler.take(now):
                self.batches.append(batch)
                self.waits += [now - since.pop(each) for each in members(batch)]
                seconds = latency(batch) if callable(latency) else latency
                heapq.heappush(events, (now + seconds, next(order), batch))
            for each in refused(scheduler):
                self.refused.append(each)
                self.waits_in_vain.append(now - since.pop(each))
        self.sizes = [batch.callers for batch in self.batches]

    def calls_between(self, start, end):
        return sum(start <= batch.started < end for batch in self.batches)

    def latency(self, share, where=lambda each: True):
        seconds = sorted(took for each, took in self.answered if where(each))
        return seconds[int(share * (len(seconds) - 1))]

    def most_calls_in(self, period, where=lambda batch: True):
        times = [batch.started for batch in self.batches if where(batch)]
        most = first = 0
        for last, time in enumerate(times):
            while times[first] < time - period:
                first += 1
            most = max(most, last - first + 1)
        return most


SERIAL = ADAPTIVE._replace(max_parts=10, stretched_parts=1000, runs_parts_in_turn=True)
LIMITED = SERIAL._replace(rate_limit=Rate(200, 10))


def in_turn(call, part):
    return lambda batch: call + part * len(batch.entries)


def backlog(policy, count, **options):
    scheduler = scheduler_for(policy._replace(max_in_flight=1))
    for _ in range(count):
        scheduler.add(caller(urgency=7, **options), 1)
    (first,) = scheduler.take(2)
    return scheduler, first
