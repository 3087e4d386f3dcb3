"""The words that the dialects and the batching core share."""

import enum
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec

from coalescer.dialects.verdict import Cause, Verdict
from coalescer.errors import Outcome
from coalescer.messages import Header, Headers, Request, Response


class Reason(enum.StrEnum):
    """Why a request went direct."""

    ALONE = "alone"
    BYPASS = "bypass"
    EXCLUDED = "excluded"
    METHOD = "method"
    PATH = "path"
    QUERY = "query"
    UNSAFE_PATH = "unsafe_path"
    NESTED_BATCH = "nested_batch"
    RAW_CONTENT = "raw_content"
    HEADER = "header"
    ASYNC = "async"
    TRANSACTION = "transaction"
    REFERENCE = "reference"
    CREDENTIAL = "credential"
    CONNECTION_AUTH = "connection_auth"
    BODY = "body"
    TOO_LARGE = "too_large"
    BATCH_UNAVAILABLE = "batch_unavailable"
    RESENT = "resent"
    NO_RESULT = "no_result"
    SUSPECT = "suspect"
    OBSERVE = "observe"


class Direct(NamedTuple):
    """A request is to be sent by itself. `why` quotes no value of the caller's."""

    reason: Reason
    why: str
    setting: str = ""  # the setting that would change this


class HeaderClass(enum.Enum):
    """Where a request header goes when its request becomes a part."""

    DROPPED = enum.auto()  # concerns one HTTP exchange, and the batch request has its own
    TRACE = enum.auto()  # in the part; does not change the answer
    PART = enum.auto()  # in the part
    BATCH = enum.auto()  # in the lane key and on the batch request
    BOTH = enum.auto()  # in the lane key, on the batch request and in the part
    UNKNOWN = enum.auto()  # treated like BOTH
    DIRECT = enum.auto()  # no part can carry it


class GroupMode(enum.StrEnum):
    ATOMIC = "atomic"
    ORDERED = "ordered"


class Step(NamedTuple):
    """A request's place in a group."""

    name: str
    number: int
    of: int
    mode: GroupMode


ANY_VARIANT = "*"


class Lane(msgspec.Struct, frozen=True, cache_hash=True):
    """All that lives on a batch request. Requests may share one only if this is equal."""

    endpoint: str  # the batch call's path and query
    headers: tuple[Header, ...]
    variant: str = ""  # whatever else the protocol will not mix; `explain` prints it
    key: Hashable = None  # the same, where it holds a caller's data: never printed

    @property
    def family(self) -> "Lane":
        """Stands for all lanes with this endpoint and these headers, whatever a body adds."""
        return Lane(self.endpoint, self.headers, ANY_VARIANT)


NO_LANE = Lane("", ())  # of a request that cannot be batched


class Part(msgspec.Struct, frozen=True, eq=False):
    """A request that may travel in a batch request."""

    request: Request
    lane: Lane
    headers: Headers
    is_read: bool = False  # see `Dialect.is_read`
    step: Step | None = None
    merge_key: Hashable = None  # equal for reads that must get the same answer
    content: bytes = b""  # its bytes in the batch request, less the id and the framing
    quota: Hashable = None  # see `Dialect.quota_of`
    items: int = 1  # what it counts for against `most_items`
    most_items: int | None = None  # a cap on the items of any batch request that holds it
    most_bytes: int | None = None  # the same for the sum of `content` and `Dialect.part_overhead`
    label: str = ""  # see `Dialect.label_of`
    operation: str = ""  # what it asks the service to do, if its method and path do not show that
    notes: Any = None  # the dialect's own, from `place` or `render` to `encode` and `decode`


@dataclass(slots=True)
class BatchRequest:
    request: Request
    parts: Sequence[Part]
    ids: Sequence[str]
    boundary: str = ""

    @property
    def items(self) -> int:
        return sum(part.items for part in self.parts)


class Follow(NamedTuple):
    """More answers are to be had from a GET of `url` (None: the last one), after `delay`."""

    url: str | None
    delay: float


class RolledBack(NamedTuple):
    """A step of an atomic group that was undone, or never run, because of `cause`."""

    cause: Response
    failed_step: int | None


# Only for a read, or for a write that certainly did not run.
ASK_DIRECTLY = Direct(Reason.NO_RESULT, "the batch reply held no plain result for it")

Result = Response | Outcome | RolledBack | Direct
_NO_RESULT = Verdict(Outcome.UNKNOWN, Cause.NO_RESULT)


@dataclass(slots=True)
class Decoded:
    """What a reply says of each part, by position. `rest` is for those that it leaves out."""

    results: dict[int, Result] = field(default_factory=dict)
    rest: Verdict = _NO_RESULT
    follow: Follow | None = None
    complaint: str = ""  # for the log: what was wrong with the reply, quoting none of it
    is_unsafe: bool = False  # batches could give wrong answers: see `Dialect.unsafe_scope`
    not_batchable: list[int] = field(default_factory=list)  # refused for being in a batch
    # What several answers hold, which the core checks for quotations: texts, each with the
    # positions that get it, and the headers that all get.
    shared_texts: dict[bytes, Collection[int]] = field(default_factory=dict)
    shared_headers: Sequence[Header] = ()
