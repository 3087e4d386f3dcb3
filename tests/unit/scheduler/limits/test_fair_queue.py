"""Turns between credentials, and between urgencies."""

import pytest

from coalescer.scheduler.window import SendMode
from coalescer.schema.values import Rate
from tests.unit.scheduler.simulation import (
    ADAPTIVE,
    FIXED,
    SERIAL,
    backlog,
    caller,
    finish,
    members,
    scheduler_for,
)


@pytest.mark.parametrize("lane", ["lane", "another of the same credential"])
def test_an_urgent_request_goes_in_the_next_batch(lane):
    scheduler, first = backlog(ADAPTIVE, 400, token="a")
    scheduler.add(urgent := caller(lane, urgency=0, token="a"), 50)
    finish(scheduler, first, 51)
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
        finish(scheduler, batch, now)
        (batch,) = scheduler.take(now)
        served.append(any(each.urgency == 7 for each in members(batch)))
    assert all(any(served[n : n + within]) for n in range(20))


def test_an_urgent_request_is_not_refused_for_a_backlog_behind_it():
    scheduler = scheduler_for(SERIAL._replace(rate_limit=Rate(1, 10)))
    for _ in range(9):
        scheduler.add(caller(urgency=7), 1, SendMode.DIRECT)
    scheduler.take(1)
    scheduler.add(urgent := caller(urgency=0), 2)
    assert scheduler.forecast.turn_of(urgent.entry, 2).time < 12
    assert members(scheduler.take(12)[0]) == [urgent]


def test_one_credential_s_backlog_gets_no_other_refused():
    scheduler = scheduler_for(SERIAL._replace(rate_limit=Rate(2, 1), shares_rate_limit=True))
    for _ in range(20):
        scheduler.add(caller("a", urgency=0), 1, SendMode.DIRECT)
    scheduler.take(1)
    scheduler.add(other := caller("b"), 1)
    assert scheduler.forecast.turn_of(other.entry, 1).time < 2.1
