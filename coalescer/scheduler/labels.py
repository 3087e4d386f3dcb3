"""The `reason` labels of the metrics on windows. `wait_rules` has a rule for each."""

import enum


class FlushReason(enum.StrEnum):
    FULL = "max_requests"
    BYTES = "max_bytes"
    WAITED = "max_wait"
    TARGET_LATENCY = "target_latency"
    QUOTA = "quota"
    IDLE = "idle"
    SPARSE = "sparse"
    QUIET = "quiet"
    GROUP = "group"
    SPLIT = "split"
    DRAIN = "drain"


class Hold(enum.StrEnum):
    """What kept a batch past its window's own time."""

    SLOT = "slot"
    RATE_LIMIT = "rate_limit"
    PACE = "pace"
    LEARNED_PACE = "learned_pace"
    THROTTLED = "throttled"
    QUOTA = "quota"
    BUSY = "busy"
    MEMORY = "memory"  # this one holds the reply
