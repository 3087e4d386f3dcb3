"""Callers' tensors are joined along their first dimension, for the models that the user lists."""

import difflib
import fnmatch
import re
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar

from msgspec.structs import replace

from coalescer.dialects.array_dialect import JoiningDialect
from coalescer.dialects.common import arrays
from coalescer.dialects.common.joiner import Joiner
from coalescer.dialects.open_inference import replies, requests, tensors
from coalescer.dialects.parts import BatchRequest, Decoded, Direct, HeaderClass, Lane, Part, Reason
from coalescer.messages import Request, Response
from coalescer.schema import sections, values
from coalescer.wire import json_pointer

_INFER = re.compile(r"/v2/models/([\w.:@~-]+)(?:/versions/[^/]+)?/infer\Z", re.ASCII)
_NO_INFERENCE = Direct(Reason.PATH, "the path is not /v2/models/NAME/infer")
_UNLISTED = Direct(Reason.PATH, "its model is not listed", "models")
_TOO_MANY = Direct(Reason.TOO_LARGE, "its rows fill a call by themselves", "max_items")

_MODEL = values.matching(
    r"[\w.:@~*-]+", 'a model\'s name, in which * stands for any text, such as forest or "ranker-*"'
)


def _read_models(value: object, key: str) -> tuple[str, ...]:
    if value == [] or isinstance(value, dict):
        raise sections.fail(key, f"expected {_MODELS.expected}")
    models: tuple[str, ...] = sections.read_value(_MODEL._replace(many=True), value, key)
    return models


_MODELS = values.ValueType(
    'the models whose first dimension is rows, such as [forest, "ranker-*"]',
    str,
    list,
    read=_read_models,
)


@dataclass(frozen=True)
class OpenInferenceOptions:
    models: Annotated[tuple[str, ...], _MODELS]
    max_items: values.Count = 256


class OpenInference(JoiningDialect):
    options_type = OpenInferenceOptions
    methods = frozenset({"POST"})
    most_parts = None
    default_parts = 100  # a model takes about as long for many rows as for one
    reviews_single_replies = True
    header_classes: ClassVar[Mapping[str, HeaderClass]] = {
        **JoiningDialect.header_classes,
        # Triton's client sends none, and KServe refuses a call with none.
        "content-type": HeaderClass.BATCH,
        replies.JSON_LENGTH: HeaderClass.DIRECT,
    }

    def __init__(self, origin: str, base_path: str, options: OpenInferenceOptions) -> None:
        super().__init__(origin, base_path, options)
        self.labels = [*dict.fromkeys(options.models)]
        self._most_rows = options.max_items
        self._joiner = Joiner()

    def key_of(self, request: Request) -> Hashable:
        return super().key_of(request) or arrays.key_in_query(request)

    def label_of(self, request: Request) -> str:
        return self._pattern_for(self._model_of(request))

    def is_read(self, request: Request) -> bool:
        if not self.label_of(request):
            return request.is_safe
        return b'"inputs"' in request.body and not requests.may_have_effects(request.body)

    def locate(self, request: Request) -> str | Direct:
        if not (model := self._model_of(request)):
            return _NO_INFERENCE
        return request.uri if self._pattern_for(model) else _UNLISTED

    def place(self, part: Part) -> Part | Direct:
        request = part.request
        is_untyped = request.has_body and "content-type" not in request.fields
        if not is_untyped and (refused := arrays.check_json_head(request)):
            return refused
        model = self._model_of(request)
        lane = Lane(part.lane.endpoint, part.lane.headers, f"the model {model}")
        return replace(part, lane=lane, headers=[], label=self._pattern_for(model))

    def render(self, part: Part) -> Part | Direct:
        lane, body = part.lane, part.request.body
        inference = requests.read(body)
        if isinstance(inference, Direct):
            return inference
        if inference.rows >= self._most_rows:
            return _TOO_MANY
        return replace(
            part,
            lane=Lane(lane.endpoint, lane.headers, lane.variant, inference.form()),
            is_read=True,
            content=body,  # all of it, so that the members beside the data are charged for too
            items=inference.rows,
            most_items=self._most_rows,
            notes=inference,
        )

    def encode(self, parts: Sequence[Part]) -> BatchRequest:
        by_input = zip(*(part.notes.inputs for part in parts), strict=True)
        inputs = [*map(tensors.joined, by_input)]
        lane, first = parts[0].lane, parts[0].notes
        members = {**first.others, "inputs": inputs}
        # Many models copy the request's `id` into their reply, and fail if there is none.
        ids = [str(uuid.uuid4())] if first.id else []
        body = arrays.write_json({"id": ids[0], **members} if ids else members)
        return BatchRequest(Request("POST", lane.endpoint, lane.headers, body), parts, ids)

    def read_success(self, batch: BatchRequest, reply: Response) -> Decoded:
        return replies.decode(batch, reply, self._joiner)

    def why_unsafe(self, part: Part, body: bytes) -> str:
        return replies.why_not_by_row(body, part.items)

    def unsafe_scope(self, lane: Lane) -> Hashable:
        assert isinstance(lane.key, requests.Form)
        return self.breaker_scope(lane), lane.key.outputs

    def elaborate(self, request: Request, direct: Direct) -> Direct:
        model = self._model_of(request)[:100].lower() if direct == _UNLISTED else ""
        listed = {label.lower(): label for label in self.labels}
        if near := difflib.get_close_matches(model, listed, n=1):
            return direct._replace(why=f"{direct.why}; the nearest is `{listed[near[0]]}`")
        return direct

    def why_refused(self, lane: Lane, reply: Response) -> str:
        return (
            f"{lane.variant} fails on joined rows that it takes one request at a time; if its "
            "first dimension is not rows, take it out of `models`, or else try a lower `max_items`"
        )

    def comparable(self, answer: Response) -> Response:
        """An answer less its `id`, which the server may have made up."""
        members = json_pointer.members(answer.body)
        if members.pop("id", None) is None:
            return answer
        return Response(answer.status, answer.headers, arrays.write_json(members))

    def _model_of(self, request: Request) -> str:
        match = _INFER.search(request.path) if request.method == "POST" else None
        # Further down, the same name may be another server's model, behind one gateway.
        return match[1] if match and match.start() <= len(self.base_path) else ""

    def _pattern_for(self, model: str) -> str:
        """The first entry of `models` that matches, if any."""
        matching = (each for each in self.labels if fnmatch.fnmatchcase(model, each))
        return next(matching, "") if model else ""
