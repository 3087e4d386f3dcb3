"""A request's phases, and whether it may have run."""

import itertools

import pytest

from coalescer.batching.caller import MOVES, Caller, IllegalMove, Phase
from coalescer.dialects.parts import Direct, Reason
from coalescer.errors import Outcome, Problem
from coalescer.messages import Request, Response

SENT = {Phase.IN_BATCH, Phase.DIRECT}


def caller_in(phase):
    return Caller(request=Request("POST", "/"), phase=phase)


def reachable(start, without=()):
    found, new = set(), MOVES[start]
    while new := new - found - set(without):
        found |= new
        new = {later for phase in new for later in MOVES[phase]}
    return found


def test_a_move_that_is_not_in_the_table_raises_and_changes_nothing():
    for before, after in itertools.product(Phase, Phase):
        caller = caller_in(before)
        if after in MOVES[before]:
            caller.move(after)
            assert caller.phase is after
        else:
            with pytest.raises(IllegalMove, match=f"{before.name} to {after.name}"):
                caller.move(after)
            assert caller.phase is before


def test_the_only_way_to_be_sent_twice_is_by_backing_off():
    for phase in SENT:
        assert reachable(phase, without=[Phase.BACKING_OFF]) == {Phase.ANSWERING, Phase.DONE}


def test_a_request_can_end_in_any_phase_and_is_answered_at_most_once():
    assert [phase for phase in Phase if Phase.DONE not in MOVES[phase]] == [Phase.DONE]
    assert reachable(Phase.ANSWERING) == {Phase.DONE}
    assert reachable(Phase.READING) == set(Phase) - {Phase.READING}


@pytest.mark.parametrize(
    ("result", "outcome"),
    [
        (Response(500, []), Outcome.UNKNOWN),
        (Response(429, []), Outcome.NOT_RUN),
        (Problem("timeout", "", Outcome.UNKNOWN), Outcome.UNKNOWN),
        (Problem("batch_refused", ""), Outcome.NOT_RUN),
        (Direct(Reason.NO_RESULT, ""), Outcome.NOT_RUN),
    ],
)
def test_once_sent_it_may_have_run_until_a_result_says_otherwise(result, outcome):
    caller = caller_in(Phase.QUEUED)
    assert caller.outcome is Outcome.NOT_RUN
    caller.send(Phase.IN_BATCH)
    assert caller.outcome is Outcome.UNKNOWN
    caller.note(result)
    assert caller.outcome is outcome
