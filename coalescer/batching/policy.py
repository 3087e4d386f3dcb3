"""What the scheduler needs to know of a target's settings and its dialect."""

from typing import NamedTuple

from coalescer.config.settings import Target
from coalescer.dialects.base import Dialect
from coalescer.schema.values import Rate

_STRETCHED_PARTS = 1000  # for a protocol with no limit of its own


class Policy(NamedTuple):
    adaptive: bool
    max_wait: float
    max_parts: int
    max_bytes: int  # of the parts, the envelope's own framing left out
    max_in_flight: int
    parts_per_quota: int = 0
    stretched_parts: int = 0  # what `max_parts` may grow to for a rate limit or a latency target
    rate_limit: Rate | None = None
    pace: Rate | None = None  # a published limit, which only makes windows wait longer
    one_budget: bool = False  # for all credentials
    target_latency: float | None = None
    wait_is_capped: bool = False  # the user set `max_wait`, so a latency target keeps to it
    runs_parts_in_turn: bool = False
    works_on_one_batch: bool = False
    timeout: float = 100.0
    may_pause: bool = False

    @classmethod
    def of(cls, target: Target, dialect: Dialect) -> "Policy":
        window = target.window
        stretched = dialect.stretched_parts or dialect.most_parts or _STRETCHED_PARTS
        return cls(
            adaptive=window.mode != "fixed",
            max_wait=window.max_wait,
            max_parts=window.max_requests,
            max_bytes=window.max_bytes - dialect.batch_overhead,
            max_in_flight=target.max_in_flight,
            parts_per_quota=dialect.parts_per_quota,
            stretched_parts=window.max_requests if "max_requests" in window.given else stretched,
            rate_limit=target.rate_limit,
            pace=target.pace,
            one_budget=target.rate_limit_scope == "target",
            target_latency=window.target_latency,
            wait_is_capped="max_wait" in window.given or window.mode == "fixed",
            runs_parts_in_turn=dialect.runs_parts_in_turn,
            works_on_one_batch=dialect.works_on_one_batch,
            timeout=target.timeout,
            may_pause=target.throttle.retries > 0,
        )
