"""Who is sent again, and how often."""

import itertools
import math

import pytest

from coalescer.batching.caller import Caller, Phase, first_attempt
from coalescer.batching.failures import retry
from coalescer.config.settings import Throttle
from coalescer.dialects.parts import NO_LANE, Part
from coalescer.errors import Outcome, Problem, StaleConnection
from coalescer.messages import Request, Response
from coalescer.scheduler.window import SendMode

IN_DOUBT = [
    Response(500, []),
    Problem("timeout", "", Outcome.UNKNOWN),
    Problem("upstream_broke", "", Outcome.UNKNOWN),
    StaleConnection("upstream_broke", "", Outcome.UNKNOWN),
]
THROTTLED, UNREACHABLE = Response(429, []), Problem("upstream_unreachable", "")


def times_sent(results, mode, *, is_read, is_repeatable=True):
    """How many of `results` a request uses up."""
    caller = Caller(request=Request("POST", "/"))
    attempt = first_attempt(
        caller, Part(caller.request, NO_LANE, [], is_read), 1, 3, math.inf, mode
    )
    attempt.is_repeatable = is_repeatable
    for count, result in enumerate(results, 1):
        caller.move(Phase.QUEUED)
        caller.send(Phase.IN_BATCH if attempt.mode is SendMode.BATCH else Phase.DIRECT)
        caller.note(result)
        if not (again := retry.decide(attempt, result, Throttle(retries=2), 0)):
            return count
        caller.move(Phase.BACKING_OFF)
        attempt = again.attempt
    return math.inf


@pytest.mark.parametrize("mode", [SendMode.BATCH, SendMode.ALONE, SendMode.DIRECT])
def test_a_write_that_may_have_run_is_never_sent_again(mode):
    for results in itertools.product([*IN_DOUBT, THROTTLED, UNREACHABLE], repeat=3):
        doubts = [n for n, result in enumerate(results, 1) if any(result is r for r in IN_DOUBT)]
        assert times_sent(results, mode, is_read=False) <= min(doubts, default=math.inf)


@pytest.mark.parametrize(
    ("result", "mode", "is_read", "times"),
    [
        (UNREACHABLE, SendMode.BATCH, False, 2),
        (UNREACHABLE, SendMode.DIRECT, False, 2),
        (IN_DOUBT[2], SendMode.BATCH, True, 2),
        (IN_DOUBT[2], SendMode.DIRECT, True, 2),
        (THROTTLED, SendMode.BATCH, False, 3),
        (THROTTLED, SendMode.DIRECT, True, 1),
    ],
)
def test_a_lasting_failure_is_tried_a_bounded_number_of_times(result, mode, is_read, times):
    assert times_sent([result] * 9, mode, is_read=is_read) == times


@pytest.mark.parametrize("mode", [SendMode.BATCH, SendMode.DIRECT])
def test_a_kept_connection_that_had_closed_does_not_count_as_a_failure(mode):
    assert times_sent([IN_DOUBT[3], *[IN_DOUBT[2]] * 9], mode, is_read=True) == 3


def test_a_streamed_body_is_sent_once():
    assert times_sent([UNREACHABLE] * 9, SendMode.DIRECT, is_read=True, is_repeatable=False) == 1
