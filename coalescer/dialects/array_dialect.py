"""The base of the dialects whose batch is a JSON array, with no head for each part."""

from collections.abc import Mapping
from typing import ClassVar

from coalescer.dialects import base
from coalescer.dialects.parts import HeaderClass, Lane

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
