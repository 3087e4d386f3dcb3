"""How long a window waits: `wait_of`, a pure function over the ordered list `RULES`.

Each rule has the label that the metrics count it under, and the words that `explain` and the status
page use for it. A flush rule sets the window's own time, and overrules those before it. A hold rule
can only make that time later.
"""

import math
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import msgspec

from coalescer.scheduler.conditions import Conditions
from coalescer.scheduler.labels import FlushReason, Hold
from coalescer.scheduler.limits.rate_limiter import RateLimiter
from coalescer.scheduler.policy import Policy
from coalescer.scheduler.window import SendMode, Window
from coalescer.schema.values import show_seconds

NOW = -math.inf  # the window is done with filling

# Calls are spread out over a rate limit's period. One that cannot fill meanwhile, such as a lone
# caller's, is held for that only if the wait is no longer than this.
UNFELT_SECONDS = 0.25
_MOST_PACED_SECONDS = 0.5  # a published limit may not be the real one, so it must cost little
_LEAST_BUSY_SECONDS = 0.25
_MOST_CLOSING_WAIT = 0.01  # an app that is shutting down has little time
_WAITED, _FOR_TARGET = FlushReason.WAITED, FlushReason.TARGET_LATENCY


class Wait(msgspec.Struct, frozen=True, gc=False):
    until: float
    reason: FlushReason
    hold: Hold | None = None
    is_done_filling: bool = False


class Rule(NamedTuple):
    label: FlushReason | Hold
    explain: Callable[[Policy], str]  # goes on from "It leaves" or "It waits"
    # The time that the rule asks for, given the wait so far; or None if it has nothing to say.
    # A rule with no such function ends with an event, so the scheduler applies it at that event.
    until: Callable[[Window, Conditions, float, Wait], float | None] | None
    is_on: Callable[[Policy], object] = lambda _: True
    modes: Collection[SendMode] = (SendMode.BATCH,)
    holds_full_windows: bool = False


def wait_of(window: Window, rules: Iterable[Rule], conditions: Conditions, now: float) -> Wait:
    """`rules` are those of `timed_rules` for the window's mode. The window has entries."""
    wait = Wait(NOW, window.reason, None, True) if window.is_marked_due else _UNDECIDED
    for label, _, until_of, _, _, holds_full_windows in rules:
        if until_of is None or (wait.is_done_filling and not holds_full_windows):
            continue
        if (until := until_of(window, conditions, now, wait)) is None:
            continue
        if isinstance(label, FlushReason):
            wait = Wait(until, label, None, until == NOW)
        elif until > max(wait.until, now):
            wait = Wait(until, wait.reason, label, wait.is_done_filling)
    return wait


def rules_for(policy: Policy, mode: SendMode) -> list[Rule]:
    return [rule for rule in RULES if mode in rule.modes and rule.is_on(policy)]


def timed_rules(policy: Policy) -> dict[SendMode, list[Rule]]:
    return {mode: [rule for rule in rules_for(policy, mode) if rule.until] for mode in SendMode}


def call_allowed_at(window: Window, conditions: Conditions, now: float) -> float | None:
    """When the rate limit lets a due window have its permit. None if it is far from mattering.

    Calls that are close together are spread out here, in the order of the fair queue. Where they
    are far apart, `_scarce_calls` has done that, and has let a lone caller pass.
    """
    limiter, spacing = conditions.limiter_of(window), _spacing(window, conditions, now)
    if limiter and conditions.policy.counts_items:
        return _items_allowed_at(window, conditions, limiter, now)
    if limiter is None or spacing is None:
        return None
    spaced_until, interval = spacing
    is_spread = interval <= UNFELT_SECONDS and not conditions.is_draining
    return max(limiter.free_at(now), spaced_until if is_spread else NOW)


def gap_to_keep(window: Window, conditions: Conditions, now: float) -> float:
    """How long after any other replica's call this window's should go, by the same rules."""
    interval = (_spacing(window, conditions, now) or (0, 0))[1]
    is_spread = interval <= UNFELT_SECONDS or window.hold is Hold.RATE_LIMIT
    has_time = now + interval < _longest_fill(window, conditions) and not conditions.is_draining
    return interval if is_spread and has_time else 0.0


def _items_allowed_at(
    window: Window, conditions: Conditions, limiter: RateLimiter, now: float
) -> float:
    """Once its first entry fits. It waits a moment for more, lest each item take a call."""
    fewest = conditions.cost_of(window.entries.first(), limiter)
    wanted = min(window.items, conditions.policy.max_parts, limiter.size)
    worth_it = min(limiter.free_at(now, wanted - 1), limiter.last_call() + UNFELT_SECONDS)
    return max(limiter.free_at(now, fewest - 1), worth_it)


def would_hold_be_felt(window: Window, conditions: Conditions, now: float) -> bool:
    """Whether calls are so far apart that holding the window for its turn must prove to pay."""
    if pace := conditions.learned_pace_of(window, now):
        # No limit was set, so a request that may be a lone caller's is held only in real need.
        return pace.is_often_refused(now) and not window.closed_loop.seems_closed(now)
    spacing = _spacing(window, conditions, now)
    return spacing is not None and spacing[1] > UNFELT_SECONDS


def _spacing(window: Window, conditions: Conditions, now: float) -> tuple[float, float] | None:
    """While calls are scarce: when the next one should go, and the interval between them."""
    limiter = conditions.limiter_of(window)
    if conditions.policy.counts_items or not (limiter and limiter.is_scarce(now)):
        return None
    last, interval = limiter.spread(now)
    return min(last + interval, _longest_fill(window, conditions)), interval


def _at_once(window: Window, conditions: Conditions, now: float, wait: Wait) -> float:
    return NOW


def _draining(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    return NOW if conditions.is_draining else None


def _over_bytes(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    is_over = window.size > conditions.policy.max_bytes or window.size > window.most_bytes
    return NOW if is_over else None


def _full(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    has_room = len(window.entries.items) < conditions.room(window, now)
    return None if has_room and window.items < window.most_items else NOW


def _max_wait(window: Window, conditions: Conditions, now: float, wait: Wait) -> float:
    seconds = conditions.policy.max_wait
    if conditions.is_winding_down:
        seconds = min(seconds, _MOST_CLOSING_WAIT)
    return window.entries.oldest().arrived + seconds


def _idle(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    if window.bursts.overlapped and not window.closed_loop.are_all_waiting(window.waiting):
        return None
    return min(window.bursts.last_arrival, wait.until)


def _sparse(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    if wait.reason is not _WAITED or window.bursts.expects_more():
        return None
    return min(window.bursts.last_arrival, wait.until)


def _quiet(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    quiet_at = window.bursts.quiet_at()
    return quiet_at if wait.reason is _WAITED and quiet_at < wait.until else None


def _latency_target(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    """Until one more part could no longer come and be answered in time."""
    if not (goal := conditions.latency_target_of(window)):
        return None
    call_seconds = conditions.latency.seconds_for(len(window.entries.items) + 1)
    until = window.entries.oldest().arrived + goal - call_seconds
    until = min(until, _longest_fill(window, conditions))
    if conditions.policy.wait_is_capped:
        until = min(until, _max_wait(window, conditions, now, wait))
    return until if until < wait.until or window.closed_loop.is_worth_holding() else None


def _busy(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    """A call for which the server has no room would only wait there, and stop filling."""
    policy, detector = conditions.policy, window.concurrency
    if wait.reason is _FOR_TARGET or (window.in_flight and policy.target_latency):
        return None
    if (
        detector
        and window.in_flight < detector.allowed
        and (window.in_flight or detector.capacity > 1)
    ):
        return None
    if window.in_flight:
        usual = conditions.latency.seconds_for(len(window.entries.items))
        until = window.entries.oldest().arrived + max(2 * usual, _LEAST_BUSY_SECONDS)
    else:
        until = window.closed_loop.returning_until(window.waiting, policy.max_wait)
    return min(until, _longest_fill(window, conditions))


def _scarce_calls(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    """Where calls must be far apart, only a window that will fill meanwhile waits for that."""
    until, interval = _spacing(window, conditions, now) or (None, 0)
    if until is None or interval <= UNFELT_SECONDS:
        return None
    loop = window.closed_loop
    return until if loop.is_worth_holding() else min(until, loop.trial_until)


def _pace(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    if not (window.closed_loop.is_worth_holding() and (limiter := conditions.limiter_of(window))):
        return None
    longest = window.entries.oldest().arrived + _MOST_PACED_SECONDS
    return min(limiter.paced_at(), longest, _longest_fill(window, conditions))


def _learned_pace(window: Window, conditions: Conditions, now: float, wait: Wait) -> float | None:
    if not (pace := conditions.learned_pace_of(window, now)):
        return None
    longest, loop = window.entries.oldest().arrived + pace.longest_hold(now), window.closed_loop
    until = min(pace.next_call, longest, _longest_fill(window, conditions))
    return until if loop.is_worth_holding() else min(until, loop.trial_until)


def _throttled(window: Window, conditions: Conditions, now: float, wait: Wait) -> float:
    return conditions.paused_until(window, now)


def _longest_fill(window: Window, conditions: Conditions) -> float:
    """A wait that only fills a window takes at most half of the time that its callers can spare."""
    oldest, needed = window.entries.oldest(), conditions.needed(window, len(window.entries.items))
    return (oldest.arrived + oldest.deadline - needed) / 2


def _rate_limit_text(policy: Policy) -> str:
    scope = "user" if policy.counts_by_user else "credential"
    scope = "target" if policy.shares_rate_limit else scope
    unit = " items" if policy.counts_items else ""
    return f"for `rate_limit`, {policy.rate_limit}{unit} per {scope}"


_UNDECIDED = Wait(math.inf, _WAITED)
_ALL = tuple(SendMode)
_IN_A_LANE = tuple(mode for mode in SendMode if mode is not SendMode.DIRECT)

RULES = (
    Rule(
        FlushReason.GROUP, lambda _: "once its group is complete", _at_once, modes=[SendMode.GROUP]
    ),
    Rule(
        FlushReason.SPLIT, lambda _: "at once, to be tried again", _at_once, modes=[SendMode.SPLIT]
    ),
    Rule(FlushReason.DRAIN, lambda _: "at a stop, or a reload of its target", _draining),
    Rule(FlushReason.BYTES, lambda _: "when the next part would not fit", _over_bytes),
    Rule(
        FlushReason.FULL,
        lambda _: "when it is full",
        _full,
        modes=[SendMode.BATCH, SendMode.ALONE, SendMode.DIRECT],
    ),
    Rule(
        FlushReason.QUOTA,
        lambda _: "when others wait for a resource that its requests hold",
        None,
        lambda policy: policy.parts_per_quota,
    ),
    Rule(FlushReason.WAITED, lambda policy: f"after {show_seconds(policy.max_wait)}", _max_wait),
    Rule(
        FlushReason.IDLE,
        lambda _: "at once, if its lane has no other callers to wait for",
        _idle,
        lambda policy: policy.adaptive,
    ),
    Rule(
        FlushReason.SPARSE,
        lambda _: "at once, if requests have lately come too far apart",
        _sparse,
        lambda policy: policy.adaptive,
    ),
    Rule(
        FlushReason.QUIET, lambda _: "when a burst is over", _quiet, lambda policy: policy.adaptive
    ),
    Rule(
        FlushReason.TARGET_LATENCY,
        lambda policy: (
            f"in time for `window.target_latency`, {show_seconds(policy.target_latency or 0)}"
        ),
        _latency_target,
        lambda policy: policy.target_latency,
    ),
    Rule(
        Hold.BUSY,
        lambda _: "to fill, while the server has no room for another of its lane's calls",
        _busy,
        lambda policy: policy.may_run_calls_in_turn and policy.adaptive,
    ),
    Rule(Hold.RATE_LIMIT, _rate_limit_text, _scarce_calls, lambda policy: policy.rate_limit, _ALL),
    Rule(
        Hold.PACE,
        lambda policy: f"to fill, when calls outrun {policy.pace} (`rate_limit: none` stops this)",
        _pace,
        lambda policy: policy.pace,
    ),
    Rule(
        Hold.LEARNED_PACE,
        lambda _: "to fill, after the service has answered 429 (`rate_limit: none` stops this)",
        _learned_pace,
        lambda policy: policy.learns_pace,
    ),
    Rule(
        Hold.THROTTLED,
        lambda _: "while its lane is throttled (`throttle.retries`)",
        _throttled,
        lambda policy: policy.may_pause,
        _IN_A_LANE,
        holds_full_windows=True,
    ),
    Rule(
        Hold.QUOTA,
        lambda policy: f"while {policy.parts_per_quota} requests work on the same resource",
        None,
        lambda policy: policy.parts_per_quota,
        _ALL,
    ),
    Rule(
        Hold.SLOT,
        lambda policy: f"while {policy.max_in_flight} calls are in flight (`max_in_flight`)",
        None,
        modes=_IN_A_LANE,
    ),
    Rule(
        Hold.MEMORY,
        lambda _: "for its reply to be read, while others fill `limits.max_reply_bytes`",
        None,
        modes=[SendMode.BATCH, SendMode.SPLIT, SendMode.GROUP],
    ),
)
