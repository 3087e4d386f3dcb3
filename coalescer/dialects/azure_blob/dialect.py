"""Azure Blob Storage: Delete Blob and Set Blob Tier, multipart, matched by `Content-ID`."""

import base64
import contextlib
import email.utils
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, NamedTuple
from urllib.parse import unquote, urlsplit

from msgspec.structs import replace

from coalescer.dialects import base
from coalescer.dialects.azure_blob.shared_key import SharedKey
from coalescer.dialects.common import ids, replies
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, HeaderClass, Lane, Part, Reason
from coalescer.dialects.verdict import Cause, Verdict
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Header, Headers, Request, Response, without
from coalescer.schema import sections, values
from coalescer.wire import embedded, multipart

_PART_HEAD = (
    b"Content-Type: application/http\r\nContent-Transfer-Encoding: binary\r\nContent-ID: %d\r\n\r\n"
)
_FIRST_VERSION = "2018-11-09"
_FIRST_CONTAINER_VERSION = "2020-04-08"
_VERSION = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
_SAS_PARAMETERS = frozenset(
    re.findall(
        r"\w+",
        "sv ss srt sr sp st se sip spr si sig ses sdd skoid sktid skt ske sks skv saoid suoid "
        "scid rscc rscd rsce rscl rsct",
    )
)
_OPERATION_PARAMETERS = frozenset({"comp", "snapshot", "versionid", "timeout", "deletetype"})
_PER_PART = (
    "x-ms-date x-ms-delete-snapshots x-ms-lease-id x-ms-if-tags x-ms-access-tier "
    "x-ms-rehydrate-priority x-ms-access-tier-if-modified-since "
    "x-ms-access-tier-if-unmodified-since"
)
_BLOCK_BLOB_TIERS = frozenset({"hot", "cool", "cold", "archive", "smart"})
_SAS_SIGNATURE = re.compile(r"[?&]sig=([^&]*)")
# An error in a part has the caller's id just when a direct one would.
_CALL_HEADERS = replies.CallHeaders(
    copied=("x-ms-request-id", "x-ms-version"),
    echoed=("x-ms-client-request-id",),
    echoes_errors=False,
)
_BY_ERROR_CODE = {
    "ContainerNotFound": Verdict(Outcome.NOT_RUN),  # no sign that the batch endpoint is missing
    "ServerBusy": Verdict(Outcome.NOT_RUN, Cause.UNAVAILABLE),
    # The service's other way to shed load, which may come after some of the work.
    "OperationTimedOut": Verdict(Outcome.UNKNOWN, Cause.UNAVAILABLE),
}
_SIGNED_BY_US = "SharedKey"  # stands in a lane for the signature, which differs per request
_NOT_BATCHABLE = Direct(Reason.PATH, "only Delete Blob and Set Blob Tier can be batched")


def _parse_key(text: str) -> bytes:
    if not text:
        raise ValueError
    return base64.b64decode(text, validate=True)


@dataclass(frozen=True)
class BlobOptions:
    account: Annotated[
        str | None,
        values.matching(r"[a-z0-9]{3,24}", "a storage account's name")._replace(secret=True),
    ] = None
    account_key: Annotated[
        bytes | None, values.ValueType("a key in base64", _parse_key, lambda _: "***", secret=True)
    ] = field(default=None, repr=False)
    path_style: Annotated[str, values.choice("auto", "host", "path")] = "auto"


class _Authorised(NamedTuple):
    """The batch endpoint that a caller's credential may use, and the headers that carry it."""

    endpoint: str
    on_part: Sequence[Header] = ()
    on_batch: Sequence[Header] = ()


class AzureBlob(base.Dialect):
    options_type = BlobOptions
    methods = frozenset({"DELETE", "PUT"})
    most_parts = 256
    most_bytes = 4_000_000
    default_parts = 64  # a failed batch leaves this many writes in doubt
    counts_each_part = True
    part_overhead = len(_PART_HEAD) + 8 + multipart.DELIMITER_SIZE
    batch_overhead = multipart.DELIMITER_SIZE
    refusal_headers = base.Dialect.refusal_headers | {"x-ms-error-code"}
    url_headers = frozenset({"x-ms-copy-source", "x-ms-previous-snapshot-url"})
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {
        **dict.fromkeys(_PER_PART.split(), HeaderClass.PART),
        "x-ms-version": HeaderClass.BATCH,
        "x-ms-authorization-auxiliary": HeaderClass.DIRECT,
    }

    def __init__(self, origin: str, base_path: str, options: BlobOptions) -> None:
        super().__init__(origin, base_path, options)
        self._key = None
        if options.account_key is not None:
            if options.account is None:
                raise sections.fail("account", "missing; `account_key` needs the account's name")
            self._key = SharedKey(options.account, options.account_key)
        account_in_path = options.path_style == "path" or (
            options.path_style == "auto" and _names_no_account(urlsplit(origin).hostname or "")
        )
        account = "/[^/]+" if account_in_path else ""
        self._blob_path = re.compile(rf"({account})(/[^/]+)/.")

    def check_route(self, prefix: str) -> None:
        if self._key and prefix != self.base_path:
            raise sections.fail(
                "prefix" if prefix else "upstream",
                "a Shared Key signature covers the path, so the proxy must not change it. "
                "Give `upstream` no path, and route this target by `host` or its own `listen`",
            )

    def credential_of(self, request: Request) -> Hashable:
        authorization = request.fields.get("authorization", "")
        if authorization.startswith("SharedKey"):
            return authorization.partition(":")[0]  # the account; the rest differs per request
        sas = _SAS_SIGNATURE.search(request.uri)
        return unquote(sas[1]) if sas and not authorization else authorization

    def signed(self, request: Request, new_headers: Headers) -> Headers | None:
        if not request.fields.get("authorization", "").startswith("SharedKey"):
            return new_headers
        if not (self._key and self._key.is_proved_by(request)):
            return None
        unsigned = without(new_headers, ("authorization",))
        return [*unsigned, self._signature(request.method, request.uri, unsigned)]

    def locate(self, request: Request) -> str | Direct:
        blob = self._blob_path.match(request.path)
        return f"{blob[1]}{blob[2]}?restype=container&comp=batch" if blob else _NOT_BATCHABLE

    def place(self, part: Part) -> Part | Direct:
        request = part.request
        pairs = [pair.partition("=") for pair in request.query.split("&") if pair]
        query = {name: value for name, _, value in pairs}
        if (
            request.has_body
            or len(query) != len(pairs)
            or query.get("comp") != ("tier" if request.method == "PUT" else None)
            or not query.keys() <= _SAS_PARAMETERS | _OPERATION_PARAMETERS
        ):
            return _NOT_BATCHABLE
        tier = request.fields.get("x-ms-access-tier", "").lower()
        if request.method == "PUT" and tier not in _BLOCK_BLOB_TIERS:
            return Direct(Reason.HEADER, "a batch can set only a block blob's `x-ms-access-tier`")
        version = request.fields.get("x-ms-version") or query.get("sv", "")
        if not _VERSION.fullmatch(version) or version < _FIRST_VERSION:
            return Direct(
                Reason.HEADER, f"batches need an x-ms-version of {_FIRST_VERSION} or later"
            )
        authorised = self._authorise(part, query, version)
        if isinstance(authorised, Direct):
            return authorised
        endpoint, on_part, on_batch = authorised
        if "restype=container" in endpoint and version < _FIRST_CONTAINER_VERSION:
            why = f"this credential needs an x-ms-version of {_FIRST_CONTAINER_VERSION} or later"
            return Direct(Reason.HEADER, why)
        container = part.lane.endpoint.partition("?")[0]
        shared = {**dict(part.lane.headers), "x-ms-version": version, **dict(on_batch)}
        lane = Lane(endpoint, tuple(sorted(shared.items())), f"{request.method} {container}")
        return replace(part, lane=lane, headers=[*part.headers, *on_part])

    def _authorise(self, part: Part, query: dict[str, str], version: str) -> _Authorised | Direct:
        request, container_form = part.request, part.lane.endpoint
        account_form = container_form.partition("?")[0].rpartition("/")[0] + "/?comp=batch"
        authorization = request.fields.get("authorization", "")
        sas = "&".join(f"{name}={query[name]}" for name in sorted(query.keys() & _SAS_PARAMETERS))
        if sas:
            if authorization or "sig" not in query:
                return Direct(
                    Reason.CREDENTIAL, "the SAS is incomplete, or not the only credential"
                )
            if "ss" in query:
                return _Authorised(f"{account_form}&{sas}")
            if unquote(query.get("sr", "")) == "c":
                return _Authorised(f"{container_form}&{sas}")
            return Direct(Reason.CREDENTIAL, "a SAS for one blob or directory cannot cover a batch")
        if authorization.lower().startswith("bearer "):
            return _Authorised(container_form, [("Authorization", authorization)])
        if not authorization.startswith("SharedKey "):
            return Direct(Reason.CREDENTIAL, "it has no bearer token, SAS or Shared Key signature")
        if self._key is None:
            return Direct(Reason.CREDENTIAL, "a part has to be signed anew", "account_key")
        if not self._key.is_proved_by(request):
            why = "its signature is stale or was not made with the configured key"
            return Direct(Reason.CREDENTIAL, why, "account_key")
        return _Authorised(
            container_form if version >= _FIRST_CONTAINER_VERSION else account_form,
            [self._signature(request.method, request.uri, part.headers)],
            [("authorization", _SIGNED_BY_US)],
        )

    def _signature(self, method: str, uri: str, headers: Headers) -> tuple[str, str]:
        assert self._key is not None
        lowered = {name.lower(): value for name, value in headers}
        return "Authorization", self._key.authorization(method, uri, lowered)

    def render(self, part: Part) -> Part | Direct:
        headers = [*part.headers, ("Content-Length", "0")]
        content = embedded.write_request(part.request.method, part.request.uri, headers, b"")
        return replace(part, content=content)

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        # The service is not known to read an id of more than 31 bits.
        numbers = [int(own_id) % 2**31 for own_id in ids.new_ids(len(parts))]
        # As in the SDKs' own batches, a part's blank line ends with the delimiter's CRLF.
        entries = [_PART_HEAD % numbers[at] + part.content[:-2] for at, part in enumerate(parts)]
        boundary = multipart.new_boundary(entries)
        body = multipart.join(entries, boundary)
        lane = parts[0].lane
        headers = [header for header in lane.headers if header != ("authorization", _SIGNED_BY_US)]
        must_sign = len(headers) < len(lane.headers)
        headers += [
            ("Content-Type", f"multipart/mixed; boundary={boundary}"),
            ("Content-Length", str(len(body))),
            ("x-ms-date", email.utils.formatdate(usegmt=True)),
        ]
        if must_sign:
            headers.append(self._signature("POST", lane.endpoint, headers))
        request = Request("POST", lane.endpoint, headers, body)
        return BatchRequest(request, parts, [*map(str, numbers)])

    def decode(self, batch: BatchRequest, reply: Response) -> Decoded:
        boundary = multipart.boundary_of(reply.header("content-type"))
        parts, closed = replies.mime_parts(reply.body, boundary)
        if closed and _lone_refusal(parts):
            return Decoded(rest=Verdict(Outcome.NOT_RUN))
        answers = replies.match_multipart(batch.ids, parts, closed, in_order=False)
        for answer in answers.values():
            # Azurite pads error bodies; XML never needs the line end.
            answer.body = answer.body.removesuffix(b"\r\n")
        return _CALL_HEADERS.add(replies.multipart_results(batch, answers), batch, reply)

    def verdict(self, batch: BatchRequest, reply: Response) -> Verdict:
        code = reply.header("x-ms-error-code") or ""
        return _BY_ERROR_CODE.get(code) or super().verdict(batch, reply)

    def why_refused(self, lane: Lane, reply: Response) -> str:
        if boundary := multipart.boundary_of(reply.header("content-type")):
            with contextlib.suppress(MalformedError):
                reply = _lone_refusal(replies.mime_parts(reply.body, boundary)[0]) or reply
        if reply.status != 403:
            return super().why_refused(lane, reply)
        url, authorization = self.batch_url(lane), dict(lane.headers).get("authorization")
        if authorization == _SIGNED_BY_US:
            return (
                f"{url} refuses the proxy's signature; check `account` and `account_key`, "
                "and that the account allows Shared Key"
            )
        if authorization:
            return (
                f"{url} refuses the callers' token; their role probably lacks "
                "Microsoft.Storage/storageAccounts/blobServices/containers/write, which a batch "
                "needs and Storage Blob Data Contributor has"
            )
        return f"{url} refuses the callers' SAS, which may have expired or lack a permission"

    def breaker_scope(self, lane: Lane) -> str:
        return ""


def _lone_refusal(parts: list[embedded.MimePart | None]) -> Response | None:
    """A whole batch may be refused by a 202 that holds one part with no id."""
    if len(parts) != 1 or parts[0] is None or parts[0].content_id is not None:
        return None
    answer = replies.embedded_answer(parts[0])
    return answer if answer and answer.status in (400, 401, 403) else None


def _names_no_account(host: str) -> bool:
    """An IP address or a bare name leaves the account to the path, as emulators have it."""
    return "." not in host or host.replace(".", "").isdigit() or host == "host.docker.internal"
