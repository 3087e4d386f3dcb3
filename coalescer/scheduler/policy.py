"""What the scheduler needs to know of a target's settings and its dialect."""

from typing import NamedTuple

from coalescer.schema.values import Rate


class Policy(NamedTuple):
    adaptive: bool
    max_wait: float
    max_parts: int
    max_bytes: int  # of the parts, without the batch request's own framing
    max_in_flight: int
    parts_per_quota: int = 0
    stretched_parts: int = 0  # what `max_parts` may grow to for a rate limit or a latency target
    rate_limit: Rate | None = None
    pace: Rate | None = None  # a published limit, which only makes windows wait longer
    shares_rate_limit: bool = False  # all credentials count against one limit
    counts_by_user: bool = False  # all tokens that claim one user count as one credential
    counts_items: bool = False  # against `rate_limit`, in place of calls
    has_store: bool = False  # that other replicas share
    learns_pace: bool = False  # from 429s
    target_latency: float | None = None
    wait_is_capped: bool = False  # the user set `max_wait`, so a latency target keeps to it
    runs_parts_in_turn: bool = False
    may_run_calls_in_turn: bool = False
    timeout: float = 100.0
    may_pause: bool = False  # a throttled lane waits, in place of passing the 429 on
    limits_direct_calls: bool = True
