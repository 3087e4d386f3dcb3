"""A request's state: its phase, the moves between phases, and its attempts.

    READING -> PLANNED -> QUEUED -> IN_BATCH -> ANSWERING -> DONE
                            ^  \\--> DIRECT ------/
                            |         |  |
                            +---- BACKING_OFF

A direct request that no limit applies to skips QUEUED. The proxy may answer with an error of its
own in any phase, and the caller may leave in any.
"""

import enum
from collections.abc import Hashable
from typing import NamedTuple

import msgspec

from coalescer.batching.direct_check import DirectCheck
from coalescer.batching.handling import Handling
from coalescer.dialects.parts import Direct, Part, Reason
from coalescer.errors import Outcome, Problem
from coalescer.messages import Request, Response
from coalescer.scheduler.permit import Permit
from coalescer.scheduler.window import SendMode, Waiter

USUAL_URGENCY = 3  # of RFC 9218's 0, the most urgent, to 7


class Phase(enum.IntEnum):
    READING = enum.auto()  # its body may still be coming
    PLANNED = enum.auto()  # it is known whether it can be batched
    QUEUED = enum.auto()  # its attempt waits in a window or a group
    IN_BATCH = enum.auto()  # its attempt was sent in a call that it shares
    DIRECT = enum.auto()  # its attempt was sent in a call of its own
    BACKING_OFF = enum.auto()  # one attempt has failed, and the next has not begun
    ANSWERING = enum.auto()  # its answer is settled, and is being written
    DONE = enum.auto()


# By plain names too, since looking up an enum's member costs as much as a call.
READING, PLANNED, QUEUED, IN_BATCH, DIRECT, BACKING_OFF, ANSWERING, DONE = Phase

MOVES: dict[Phase, set[Phase]] = {
    READING: {PLANNED, ANSWERING, DONE},
    PLANNED: {QUEUED, DIRECT, ANSWERING, DONE},
    QUEUED: {IN_BATCH, DIRECT, ANSWERING, DONE},
    IN_BATCH: {BACKING_OFF, ANSWERING, DONE},
    DIRECT: {BACKING_OFF, ANSWERING, DONE},
    BACKING_OFF: {QUEUED, DIRECT, ANSWERING, DONE},
    ANSWERING: {DONE},
    DONE: set(),
}

# What came of an attempt. `Direct` means that only a direct call can give its answer.
Result = Response | Problem | Direct


class IllegalMove(Exception):
    """A fault in the proxy. Raising it keeps a request from being sent or answered twice."""


class Tries(NamedTuple):
    """What a request has used of its allowance of further attempts."""

    resends: int = 0  # after a failure, since it was last throttled
    retries: int = 0  # after a 429


class Caller(msgspec.Struct, eq=False, kw_only=True):
    """Whoever waits for a request's answer. Only `move`, `send` and `note` change its state."""

    request: Request
    phase: Phase = READING
    may_have_run: bool = False  # by its latest attempt; a write with this set is never sent again
    attempt: "Attempt | None" = None  # from PLANNED on
    connection_number: int = 0

    @property
    def outcome(self) -> Outcome:
        """What to say of it, if it ends now with no answer."""
        return Outcome.UNKNOWN if self.may_have_run else Outcome.NOT_RUN

    def move(self, phase: Phase) -> None:
        if phase not in MOVES[self.phase]:
            raise IllegalMove(f"{self.phase.name} to {phase.name}")
        self.phase = phase

    def send(self, phase: Phase) -> None:
        """Move to IN_BATCH or DIRECT."""
        self.move(phase)
        self.may_have_run = True

    def note(self, result: Result) -> None:
        """Learn from a result whether the attempt ran."""
        if isinstance(result, Problem):
            self.may_have_run = result.outcome is Outcome.UNKNOWN
        else:
            self.may_have_run = isinstance(result, Response) and result.status != 429

    def settle(self, result: Result) -> None:
        """Once at most for each attempt. After `go_direct`, only if its deadline passes."""
        raise NotImplementedError

    def go_direct(self, attempt: "Attempt", permit: Permit) -> None:
        """Make the attempt's call now, and release the permit when that is over.

        If the attempt still `is_waiting`, the queue keeps its deadline until it is withdrawn. The
        call then has all of `timeout`, so that it keeps its slot while the upstream works on it.
        """
        raise NotImplementedError


class Attempt(Waiter, kw_only=True):
    """One try at sending a request."""

    caller: Caller
    mode: SendMode
    reason: Reason = Reason.ALONE  # for `Coalescer-Status`, if it goes direct
    tries: Tries = Tries()
    split: Hashable = None  # in the mode SPLIT, only attempts with the same value share a batch
    check: DirectCheck | None = None  # if its batch failed, and its direct answer may show why
    on_new_connection: bool = False
    is_repeatable: bool = True  # not if its body is streamed
    is_waiting: bool = False  # the queue keeps its deadline
    handling: Handling | None = None  # how it was sent
    next_split: Hashable = None  # `split` for the next attempt, if its batch call has chosen one

    @property
    def can_be_batched(self) -> bool:
        return self.mode is not SendMode.DIRECT


def first_attempt(
    caller: Caller, part: Part, size: int, urgency: int, deadline: float, mode: SendMode
) -> Attempt:
    caller.move(PLANNED)
    caller.attempt = Attempt(part, size, urgency, deadline, caller=caller, mode=mode)
    return caller.attempt
