"""The dialect of requests that have no target. No config can name it."""

from collections.abc import Sequence

from coalescer.dialects.base import Dialect
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, Part, Reason
from coalescer.messages import Request, Response

_NO_TARGET = Direct(Reason.PATH, "no target serves it")


class Passthrough(Dialect):
    """It finds a batch endpoint for no request, so it is never asked to make or read a batch."""

    most_parts = default_parts = 1
    part_overhead = batch_overhead = 0

    def locate(self, request: Request) -> Direct:
        return _NO_TARGET

    def place(self, part: Part) -> Direct:
        return _NO_TARGET

    def render(self, part: Part) -> Direct:
        return _NO_TARGET

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        raise TypeError("it batches nothing")

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        raise TypeError("it batches nothing")
