"""One HTTP request to the upstream, and all that is needed to make it."""

import enum
from collections.abc import AsyncIterator

import msgspec

from coalescer.batching.caller import Attempt
from coalescer.dialects.parts import Lane
from coalescer.messages import Request
from coalescer.scheduler.permit import Permit
from coalescer.transport.memory import Reservation
from coalescer.transport.upstream.client import Upstream


class CallKind(enum.IntEnum):
    BATCH = enum.auto()
    FOLLOW_UP = enum.auto()  # for a batch's sake: a poll, or a probe that does nothing
    DIRECT = enum.auto()
    VERIFY = enum.auto()


class Call(msgspec.Struct, eq=False, gc=False):
    """None can be made without a permit that is still held."""

    kind: CallKind
    permit: Permit
    request: Request
    lane: Lane
    deadline: float
    attempt: Attempt | None = None  # if the call is one caller's own
    parts: int = 1
    upload: AsyncIterator[bytes] | None = None  # in place of the request's body
    upstream: Upstream | None = None  # in place of the target's shared one
    reservation: Reservation | None = None  # for its answer, if that is read whole
    on_new_connection: bool = False
    status: int = 0  # once the answer's head has come
