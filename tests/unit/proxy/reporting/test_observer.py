"""Counting the calls that batching would have made."""

import asyncio
import math

from coalescer.batching.caller import Caller, first_attempt
from coalescer.proxy.reporting.metrics import REASONS
from coalescer.proxy.reporting.observer import Observer
from coalescer.scheduler.window import SendMode
from coalescer.telemetry.metrics import Metrics
from tests.unit.dialects.kit import plan, planner_for


async def test_observed_callers_who_still_wait_at_the_end_are_counted():
    planner = planner_for("graph", max_in_flight="1", window={"max_requests": "4"})
    metrics = Metrics(REASONS).of("api")
    observer = Observer(planner.target, planner.dialect, metrics)
    for n in range(48):
        part = plan(planner, "GET", f"/v1.0/users/{n}")
        observed = Caller(request=part.request)
        first_attempt(observed, part, 1, 3, math.inf, SendMode.DIRECT)
        observer.request_planned(observed, part)
    await asyncio.sleep(0.01)
    observer.close()
    assert metrics.observed_calls == 12
