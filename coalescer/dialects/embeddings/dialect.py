"""Embeddings in OpenAI's form: callers' inputs are joined, and the vectors matched by `index`."""

import array
import base64
import binascii
import contextlib
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

import msgspec
from msgspec.structs import replace

from coalescer.dialects.array_dialect import JoiningDialect
from coalescer.dialects.common import arrays
from coalescer.dialects.common.arrays import Members
from coalescer.dialects.common.joiner import Joiner, WrongReply
from coalescer.dialects.embeddings import token_usage
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, HeaderClass, Lane, Part, Reason
from coalescer.errors import MalformedError
from coalescer.messages import Headers, Request, Response
from coalescer.schema import values
from coalescer.wire import json_pointer, json_text

_MOST_INPUTS = 2048  # OpenAI's limit
_MOST_INPUTS_AT = {"https://generativelanguage.googleapis.com": 100}
# OpenAI takes 300,000 tokens a call, and no token is shorter than a byte.
_MOST_BYTES = 300_000
# Jina's `late_chunking` embeds each input in the light of the others.
_NOT_PER_INPUT = ("late_chunking", "stream")
_SAMPLED_CHARACTERS = 128  # of a vector in base64: 24 numbers

_INDEX = msgspec.json.Decoder(int)
_OBJECT = msgspec.json.Decoder(dict[str, Any])
_VECTORS = msgspec.json.Decoder(list[Members])
_ZERO = msgspec.Raw(b"0")


@dataclass(frozen=True)
class EmbeddingsOptions:
    max_items: Annotated[int | None, values.COUNT] = None


class _Inputs(NamedTuple):
    kind: str
    elements: bytes  # as written, ready to stand between brackets
    size: token_usage.Size


class Embeddings(JoiningDialect):
    options_type = EmbeddingsOptions
    methods = frozenset({"POST"})
    most_parts = _MOST_INPUTS
    default_parts = 32  # what Text Embeddings Inference takes, unless it is told otherwise
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {
        **JoiningDialect.header_classes,
        "openai-organization": HeaderClass.BATCH,
        "openai-project": HeaderClass.BATCH,
        "ocp-apim-subscription-key": HeaderClass.BATCH,
        "x-client-request-id": HeaderClass.TRACE,
    }

    def __init__(self, origin: str, base_path: str, options: EmbeddingsOptions) -> None:
        super().__init__(origin, base_path, options)
        self._most_inputs = options.max_items or _MOST_INPUTS_AT.get(origin, _MOST_INPUTS)
        self._joiner = Joiner()

    def classify(self, lower_name: str) -> HeaderClass:
        if lower_name.startswith("x-stainless-"):  # the SDK's platform, timeout and retry count
            return HeaderClass.TRACE
        return super().classify(lower_name)

    def key_of(self, request: Request) -> Hashable:
        gateway_key = request.fields.get("ocp-apim-subscription-key")
        return gateway_key or arrays.key_in_query(request) or super().key_of(request)

    def is_read(self, request: Request) -> bool:
        # Not by the path alone: a vector store may save what is posted to its `/embeddings`.
        is_call = request.method == "POST" and request.path.endswith("/embeddings")
        return "input" in json_pointer.members(request.body) if is_call else request.is_safe

    def items_of(self, request: Request) -> int:
        read = arrays.read_request(request.body)
        inputs = read and read[0].get("input")
        return len(inputs) if type(inputs) is list and inputs and not _is_tokens(inputs) else 1

    def locate(self, request: Request) -> str | Direct:
        if not request.path.endswith("/embeddings"):
            return Direct(Reason.PATH, "the path does not end in /embeddings")
        return request.uri

    def place(self, part: Part) -> Part | Direct:
        return arrays.check_json_head(part.request) or replace(part, headers=[])

    def render(self, part: Part) -> Part | Direct:
        body = part.request.body
        if len(body) >= _MOST_BYTES:
            return Direct(Reason.TOO_LARGE, "its inputs could fill a call by themselves")
        read = arrays.read_request(body)
        if read is None:
            return arrays.NOT_AN_OBJECT
        options, members = read
        inputs = _read_inputs(options.pop("input", None), bytes(members.pop("input", b"")))
        if inputs is None:
            return Direct(Reason.BODY, "`input` is not all text or all tokens, or some is empty")
        if inputs.size.inputs >= self._most_inputs:
            return Direct(Reason.TOO_LARGE, "its inputs fill a call by themselves", "max_items")
        if any(map(options.get, _NOT_PER_INPUT)) or list in map(type, options.values()):
            return Direct(Reason.BODY, "another member may not apply to each input by itself")
        others = arrays.write_json(dict(sorted(members.items())))
        return replace(
            part,
            lane=Lane(part.lane.endpoint, part.lane.headers, inputs.kind, others),
            content=body,  # all of it, so that the members beside `input` are charged for too
            items=inputs.size.inputs,
            most_items=self._most_inputs,
            most_bytes=_MOST_BYTES,
            notes=inputs,
        )

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        lane = parts[0].lane
        assert isinstance(lane.key, bytes)
        joined = b",".join([part.notes.elements for part in parts])
        others = b"}" if lane.key == b"{}" else b"," + lane.key[1:]
        return BatchRequest(
            arrays.batch_request(lane, b'{"input":[%b]%b' % (joined, others)), parts, ()
        )

    def read_success(self, batch: BatchRequest, reply: Response) -> Decoded:
        members = arrays.read_members(reply.body)
        if reply.status != 200 or "data" not in members:
            raise MalformedError("the reply holds no vectors")
        vectors = _in_order(members["data"], batch.items)
        sizes = [part.notes.size for part in batch.parts]
        usages = token_usage.share_out(members.get("usage"), sizes)
        omits_zero = "index" not in vectors[0]

        def answer(position: int, rows: slice, headers: Headers) -> Response:
            own: dict[str, object] = {**members, "data": _renumbered(vectors[rows], omits_zero)}
            if usages:
                own["usage"] = usages[position]
            return Response(200, [*headers], arrays.write_json(own))

        blank = [row for row, each in enumerate(vectors) if _is_blank(bytes(each["embedding"]))]
        frame = arrays.write_json({**members, "data": None})
        return self._joiner.share_out(batch, reply, (), frame, answer, blank)

    def why_refused(self, lane: Lane, reply: Response) -> str:
        return "the server fails joined inputs that it takes one by one; try a lower `max_items`"

    def comparable(self, answer: Response) -> Response:
        """An answer less its estimated `usage`, and with its vectors as numbers."""
        try:
            reply = json_text.decode(_OBJECT, answer.body)
            reply.pop("usage", None)
            reply["data"].sort(key=lambda vector: vector.get("index", 0))
            for vector in reply["data"]:
                if isinstance(packed := vector["embedding"], str):
                    vector["embedding"] = array.array("f", base64.b64decode(packed)).tolist()
        except (MalformedError, LookupError, AttributeError, TypeError, ValueError):
            return answer
        return Response(answer.status, answer.headers, arrays.write_json(reply))


def _read_inputs(value: Any, written: bytes) -> _Inputs | None:
    if type(value) is str or _is_tokens(value):
        value, written = [value], b"[%b]" % written
    if type(value) is not list or not (value and all(value)):
        return None
    if all(type(text) is str for text in value):
        kind, length = "text inputs", len("".join(value).encode())
    elif all(map(_is_tokens, value)):
        kind, length = "token inputs", sum(map(len, value))
    else:
        return None
    return _Inputs(kind, written[1:-1], token_usage.Size(len(value), length))


def _is_tokens(value: Any) -> bool:
    return type(value) is list and {*map(type, value)} == {int} and min(value) >= 0


def _in_order(data: msgspec.Raw, count: int) -> list[Members]:
    with contextlib.suppress(MalformedError, KeyError):
        vectors = json_text.decode(_VECTORS, data)
        # Gemini leaves out an index of 0.
        by_index = {json_text.decode(_INDEX, v.get("index", _ZERO)): v for v in vectors}
        if len(vectors) == count and all(map(_has_embedding, vectors)):
            return [by_index[index] for index in range(count)]
    raise WrongReply("/data does not hold one `embedding` for each `index`")


def _has_embedding(vector: Members) -> bool:
    return "embedding" in vector and memoryview(vector["embedding"])[0] in b'["'


def _is_blank(embedding: bytes) -> bool:
    """Padding a short input to a long one's length can give NaN, which JSON shows as null."""
    if embedding.startswith(b"["):
        return b"null" in embedding or b'"' in embedding or not embedding.strip(b"[], \t\r\n-0.")
    packed = embedding[1:-1]
    try:
        start = base64.b64decode(packed[:_SAMPLED_CHARACTERS])
        numbers = array.array("f", start[: len(start) // 4 * 4])
    except (binascii.Error, ValueError):
        return False
    # Most of them, since a vector of bytes has any pattern here and there.
    return 2 * sum(map(math.isfinite, numbers)) < len(numbers) or not packed.strip(b"A=")


def _renumbered(vectors: list[Members], omits_zero: bool) -> list[dict[str, object]]:
    own: list[dict[str, object]] = [{**vector, "index": n} for n, vector in enumerate(vectors)]
    if omits_zero:
        del own[0]["index"]
    return own
