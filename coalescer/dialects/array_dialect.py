"""The bases of the dialects whose batch is a JSON array, with no head for each part."""

import abc
from collections.abc import Mapping
from typing import ClassVar

from coalescer.dialects import base
from coalescer.dialects.common import causes
from coalescer.dialects.common.joiner import WrongReply
from coalescer.dialects.parts import BatchRequest, Decoded, HeaderClass, Lane
from coalescer.dialects.verdict import Verdict
from coalescer.errors import MalformedError
from coalescer.messages import Response

_NAMES = {
    HeaderClass.DROPPED: "content-type date",
    # An element has no headers, so callers must agree on those that can change an answer.
    HeaderClass.BATCH: """
        accept accept-charset accept-language cache-control pragma content-language prefer
        odata-version odata-maxversion api-key x-api-key x-goog-api-key
    """,
    HeaderClass.DIRECT: """
        if-match if-none-match if-modified-since if-unmodified-since idempotency-key
    """,
}


class ArrayDialect(base.Dialect):
    part_overhead = len(",")
    batch_overhead = len("[]")
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {
        name: kind for kind, names in _NAMES.items() for name in names.split()
    }

    def breaker_scope(self, lane: Lane) -> str:
        return lane.endpoint.partition("?")[0]


class JoiningDialect(ArrayDialect):
    """For a service, such as a model server, that does the same work on each item of an array."""

    may_run_calls_in_turn = True
    throttles_calls = True
    quota_may_count_size = True
    longest_trusted_wait = 10.0
    # How servers refuse a call for one input: OpenAI and Triton 400, TEI 413, FastAPI 422,
    # llama.cpp and KServe 500. A 200 is unreadable if one result holds a NaN.
    bad_item_statuses: ClassVar[frozenset[int]] = frozenset({200, 400, 413, 422, 500})

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        if not 200 <= reply.status < 300:
            raise MalformedError("the call failed")
        try:
            return self.read_success(batch, reply)
        except WrongReply as wrong:
            return wrong.decoded()

    @abc.abstractmethod
    def read_success(self, batch: BatchRequest, reply: Response) -> Decoded:
        """As `decode`, for a 2xx. Raises WrongReply if the reply is of no use to anyone."""

    def verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        return causes.array_verdict(batch, reply, self.bad_item_statuses)
