"""What all the parts of one target's batching share."""

import asyncio
from dataclasses import dataclass, field

from coalescer.batching.events import EventListener
from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.scheduler.policy import Policy
from coalescer.telemetry.notices import Notices
from coalescer.transport.memory import ReplyMemory

_STRETCHED_PARTS = 1000  # for a protocol with no limit of its own


@dataclass(slots=True)
class Context:
    """A reload replaces `target` and `events`, so keep no copy of either."""

    target: Target
    events: EventListener
    dialect: Dialect
    notices: Notices
    memory: ReplyMemory
    # Before Python 3.12, each look-up of the running loop costs a system call.
    loop: asyncio.AbstractEventLoop = field(default_factory=asyncio.get_running_loop)


def policy_of(target: Target, dialect: Dialect) -> Policy:
    window = target.window
    stretched = dialect.stretched_parts or dialect.most_parts or _STRETCHED_PARTS
    return Policy(
        adaptive=window.mode != "fixed",
        max_wait=window.max_wait,
        max_parts=window.max_requests,
        max_bytes=window.max_bytes - dialect.batch_overhead,
        max_in_flight=target.max_in_flight,
        parts_per_quota=dialect.parts_per_quota,
        stretched_parts=window.max_requests if "max_requests" in window.given else stretched,
        rate_limit=target.rate_limit,
        pace=target.pace,
        shares_rate_limit=target.rate_limit_scope == "target",
        counts_by_user=target.rate_limit_scope == "user",
        counts_items=bool(target.rate_limit) and target.rate_limit_unit == "items",
        has_store=target.store is not None,
        learns_pace=target.learns_pace,
        target_latency=window.target_latency,
        wait_is_capped="max_wait" in window.given or window.mode == "fixed",
        runs_parts_in_turn=dialect.runs_parts_in_turn,
        may_run_calls_in_turn=dialect.may_run_calls_in_turn,
        timeout=target.timeout,
        may_pause=target.throttle.retries > 0,
        limits_direct_calls=window.mode != "observe",
    )
