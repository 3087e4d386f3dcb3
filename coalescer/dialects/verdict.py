"""What a dialect says of the parts that a batch call left with no answer.

`Outcome.NOT_RUN` lets a write be sent again, so a dialect gives it only on one of these proofs:

- No byte of the call was sent.
- The protocol's own documents say so of this reply, as they do of a Graph envelope's 4xx.
- The user says so, with `atomic: true`.
- Calls that do nothing get the same refusal, which therefore comes before any work.
- The reply is one of `common.known_errors`.

A status from a `json-rpc` or `bulk` server is no proof, since such a server may stop half-way and
give one item's status for all. An error's wording is no proof either. Both may suggest the cause,
which decides only how the next calls are made.
"""

import enum
from collections.abc import Generator
from typing import NamedTuple

from coalescer.errors import Outcome
from coalescer.messages import Request, Response


class Cause(enum.Enum):
    UNKNOWN = enum.auto()
    NO_RESULT = enum.auto()  # the batch reply is readable, but has no result for these parts
    BAD_ITEM = enum.auto()  # one item may have failed all
    TOO_MANY_ITEMS = enum.auto()
    TOO_MANY_BYTES = enum.auto()
    FORBIDDEN = enum.auto()  # this credential may not batch
    NO_ENDPOINT = enum.auto()  # nobody can batch
    # With these three, any call would get this reply, and nothing in the reply shows work done.
    RATE_LIMITED = enum.auto()
    UNAVAILABLE = enum.auto()
    UNAUTHORIZED = enum.auto()


FOR_ANY_CALL = (Cause.RATE_LIMITED, Cause.UNAVAILABLE, Cause.UNAUTHORIZED)
FOR_SIZE = (Cause.TOO_MANY_ITEMS, Cause.TOO_MANY_BYTES)


class Verdict(NamedTuple):
    outcome: Outcome
    cause: Cause = Cause.UNKNOWN
    status: int | None = None  # that every part got, where the reply's own status hides it


UNEXPLAINED = Verdict(Outcome.UNKNOWN)
# The callers get the 401 itself, since to send their writes again with that token would be no use.
UNAUTHORIZED = Verdict(Outcome.UNKNOWN, Cause.UNAUTHORIZED)

# Yields calls that do nothing, is sent their answers, and returns the verdict that they support.
Probe = Generator[Request, Response, Verdict]
