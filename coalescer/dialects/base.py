"""What a batch protocol must tell the batching core."""

import abc
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from coalescer.dialects.common import causes, cookies, headers
from coalescer.dialects.parts import (
    BatchRequest,
    Decoded,
    Direct,
    GroupMode,
    HeaderClass,
    Lane,
    Part,
)
from coalescer.dialects.verdict import Probe, Verdict
from coalescer.messages import Headers, Request, Response
from coalescer.schema.values import Rate
from coalescer.wire.dates import WAIT_HEADERS

_CREDENTIAL_HEADERS = ("authorization", "api-key", "x-api-key", "x-goog-api-key")
_LONGEST_SHOWN_PATH = 200


@dataclass(frozen=True)
class NoOptions:
    pass


class Dialect(abc.ABC):
    """One batch protocol. It does no I/O, and a question to it changes nothing: it returns a value.
    Only from a batch reply may it learn something of the server.

    For each request the planner calls `locate`, sorts the headers by `classify`, calls `place`,
    reads the body and calls `render`. For each window, `encode` and `decode` follow.
    """

    options_type: ClassVar[type] = NoOptions  # a dataclass of further target settings
    methods: ClassVar[frozenset[str]] = frozenset({"GET", "POST", "PUT", "PATCH", "DELETE"})
    most_parts: ClassVar[int | None]
    most_bytes: ClassVar[int | None] = None
    default_parts: ClassVar[int]
    # How far past its default a window may grow for a rate limit or a latency target.
    stretched_parts: ClassVar[int | None] = None  # None: to `most_parts`
    default_in_flight: ClassVar[int] = 64
    default_pace: ClassVar[Rate | None] = None  # the service's published limit on calls
    counts_each_part: ClassVar[bool] = False  # in its quota, so fewer calls do not help
    parts_per_quota: ClassVar[int] = 0  # how many requests of one quota may be in flight
    runs_parts_in_turn: ClassVar[bool] = False
    may_run_calls_in_turn: ClassVar[bool] = False  # as a model server does
    throttles_calls: ClassVar[bool] = False  # a 429 for one direct call is meant for all its lane
    reviews_single_replies: ClassVar[bool] = False  # whether to ask `why_unsafe`
    quota_may_count_size: ClassVar[bool] = False  # what a call holds, such as tokens
    # A batch that is told to wait for longer may itself be why, so one part is tried alone.
    longest_trusted_wait: ClassVar[float] = 300.0
    # Headers of a refusal that a write in doubt keeps on the proxy's own error.
    refusal_headers: ClassVar[frozenset[str]] = WAIT_HEADERS
    part_overhead: ClassVar[int]  # the most that `encode` adds to a part's content
    batch_overhead: ClassVar[int]
    group_modes: ClassVar[frozenset[GroupMode]] = frozenset()
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {}
    binds_by_url: ClassVar[bool] = False  # whether requests name entities by absolute URL
    url_headers: ClassVar[frozenset[str]] = frozenset()  # request headers that hold such a URL
    pages_in_properties: ClassVar[bool] = False  # whether `properties.nextLink` is a paging link

    def __init__(self, origin: str, base_path: str, options: Any) -> None:
        self.origin = origin
        self.base_path = base_path
        self.labels: Sequence[str] = ()  # all that `label_of` can give

    @classmethod
    def chosen_by(cls, options: Any) -> type["Dialect"]:
        """The class to use, for a service with more than one batch protocol."""
        return cls

    def check_route(self, prefix: str) -> None:  # noqa: B027
        """Raise ConfigError if the target cannot work under this route prefix."""

    def classify(self, lower_name: str) -> HeaderClass:
        return self.header_classes.get(lower_name) or headers.usual_class(lower_name)

    def credential_of(self, request: Request) -> Hashable:
        """Whose request this is, for rate limits and fair turns. Asked of direct ones too.

        Its `repr` must be the same in every process.
        """
        return self.key_of(request) or cookies.sessions(request.fields.get("cookie", ""))

    def key_of(self, request: Request) -> Hashable:
        """Its token or API key, wherever the service takes that."""
        fields = request.fields
        for name in _CREDENTIAL_HEADERS:
            if name in fields:
                return fields[name]
        return ""

    def quota_of(self, request: Request) -> Hashable:
        """What the request works on, if the service limits that to `parts_per_quota` at once.

        Asked of direct requests. For a part, `place` gives the same as `Part.quota`.
        """
        return None

    def label_of(self, request: Request) -> str:
        """The configured endpoint or model that the request is for, if any, for the metrics.
        It is the config's own text, such as a pattern, and never the caller's.

        Asked of direct requests. For a part, `place` gives the same as `Part.label`.
        """
        return ""

    def items_of(self, request: Request) -> int:
        """What a direct request counts for as items. For a part, `render` gives that."""
        return 1

    def is_read(self, request: Request) -> bool:
        """Whether sending it twice is harmless. A direct request's body may be unread."""
        return request.is_safe

    @abc.abstractmethod
    def locate(self, request: Request) -> str | Direct:
        """The batch endpoint that serves this request's path."""

    @abc.abstractmethod
    def place(self, part: Part) -> Part | Direct:
        """Apply the rules that need no body. The new part may differ in lane, headers or quota."""

    @abc.abstractmethod
    def render(self, part: Part) -> Part | Direct:
        """Apply the rules on the body. The new part has its content, and perhaps another lane."""

    @abc.abstractmethod
    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        """Put parts of one lane, or the steps of one group in order, into a batch call."""

    @abc.abstractmethod
    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        """Read a reply whatever its status. Raises MalformedError if it is not a batch reply."""

    def verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        """For a reply that `decode` does not take. The module `verdict` says what is proof."""
        return causes.envelope_verdict(batch, reply)

    def probe(self, batch: BatchRequest, reply: Response, verdict: Verdict) -> Probe | None:
        """If calls that do nothing could remove this verdict's doubt."""
        return None

    def elaborate(self, request: Request, direct: Direct) -> Direct:
        """For the operator: `locate`'s refusal, with what takes too long to find each time."""
        return direct

    def why_refused(self, lane: Lane, reply: Response) -> str:
        """For the operator, when batching is suspended: the likely cause, and the setting."""
        return f"{self.batch_url(lane)} {causes.describe(reply.status)}"

    def batch_method(self, lane: Lane) -> str:
        """For messages."""
        return "POST"

    def batch_url(self, lane: Lane) -> str:
        """For messages. The query is left out, since it may hold a credential."""
        return self.origin + lane.endpoint.partition("?")[0][:_LONGEST_SHOWN_PATH]

    def breaker_scope(self, lane: Lane) -> str:
        """Lanes with the same scope go direct together when their endpoint is missing."""
        return lane.endpoint

    def why_unsafe(self, part: Part, body: bytes) -> str:
        """If the 200 for a part that went by itself shows that batches can give wrong answers."""
        return ""

    def unsafe_scope(self, lane: Lane) -> Hashable:
        """Lanes with the same scope go direct for good after a reply that `is_unsafe`."""
        return lane.variant

    def comparable(self, answer: Response) -> Response:
        """For `verify_reads`: the answer, less what is known to differ in a batch."""
        return answer

    def has_api_bodies(self, request: Request) -> bool:
        """Whether the bodies of this exchange can hold links, rather than a user's own file."""
        return False

    def is_location_followed(self, status: int) -> bool:
        """Whether clients call this `Location`. If not, it is a resource's id, and is kept."""
        return status not in (201, 204)

    def is_from_server_root(self, link_path: str) -> bool:
        """Whether clients resolve a link like `/a/b` as a URL, or append it to their base URL."""
        return True

    def signed(self, request: Request, new_headers: Headers) -> Headers | None:
        """New headers for a request, with its signature made anew. None if that cannot be done."""
        return new_headers
