"""Reading a caller's inference request, and whether its rows can join those of others."""

from typing import NamedTuple

import msgspec

from coalescer.dialects.common import arrays
from coalescer.dialects.open_inference.tensors import Tensor
from coalescer.dialects.parts import Direct, Reason
from coalescer.errors import MalformedError
from coalescer.wire import json_pointer, json_text

_NO_INPUTS = Direct(Reason.BODY, "`inputs` is not a list of tensors with at least one row")
_UNFILLED = Direct(Reason.BODY, "a tensor is malformed, or its data does not fill its shape")
_WRONG_TYPE = Direct(Reason.BODY, "a tensor has a value that is not of its datatype")
_ROWS_DIFFER = Direct(Reason.BODY, "the first dimensions of its inputs differ")
_ODD_ID = Direct(Reason.BODY, "its `id` is empty, or is no string")
_PER_ROW = Direct(Reason.BODY, "a list beside the tensors' data may hold something of each row")
_SEQUENCE = Direct(Reason.TRANSACTION, "it is a step of a sequence, whose state the server keeps")
_NOT_IN_JSON = Direct(Reason.RAW_CONTENT, "it asks for binary tensors or for shared memory")

_PARAMETERS = json_pointer.Pointer.parse("/parameters")


class Form(NamedTuple):
    """Equal for requests that can be joined."""

    outputs: bytes  # those that are asked for, as written
    has_id: bool  # a server may answer otherwise, or fail, for a request with none
    all_but_rows: bytes


class Inference(NamedTuple):
    id: str | None
    inputs: list[Tensor]
    others: arrays.Members  # all but `id` and `inputs`

    @property
    def rows(self) -> int:
        return self.inputs[0].rows

    def form(self) -> Form:
        inputs = [(each.others, each.row_shape, each.is_nested) for each in self.inputs]
        rest = msgspec.json.encode((self.others, inputs), order="sorted")
        return Form(bytes(self.others.get("outputs", b"")), self.id is not None, rest)


def read(body: bytes) -> Inference | Direct:
    try:
        others = arrays.read_members(body)
    except MalformedError:
        return arrays.NOT_AN_OBJECT
    if not json_text.is_embeddable(body, b"{"):
        return arrays.NOT_AN_OBJECT
    inputs = json_pointer.elements(bytes(others.pop("inputs", b""))) or []
    outputs = json_pointer.elements(bytes(others.get("outputs", b""))) or []
    if refused := _check_parameters([body, *inputs, *outputs]):
        return refused
    written_id = bytes(others.pop("id", b"null"))
    own_id = json_pointer.text_of(written_id) if written_id.startswith(b'"') else None
    if not own_id and written_id != b"null":
        return _ODD_ID
    try:
        tensors = [Tensor.read(msgspec.Raw(each)) for each in inputs]
    except MalformedError:
        return _UNFILLED
    beside = [bytes(value) for name, value in others.items() if name != "outputs"]
    beside += [*outputs, *(bytes(value) for each in tensors for value in each.others.values())]
    if arrays.holds_a_list(b",".join(beside)):
        return _PER_ROW
    return _check_rows(tensors) or Inference(own_id, tensors, others)


def may_have_effects(body: bytes) -> bool:
    """Whether it could move a sequence on, or write to shared memory. An escape can hide a name."""
    return b"sequence_" in body or b"shared_memory" in body or b"\\u00" in body


def _check_parameters(holders: list[bytes]) -> Direct | None:
    """Triton's extensions, which a request, an input or an output turns on in its `parameters`."""
    for holder in holders:
        if b'"parameters"' not in holder and b"\\u" not in holder:
            continue  # to find that out by parsing takes a pass over all the data
        for name, value in json_pointer.members(_PARAMETERS.find(holder) or b"{}").items():
            if name in ("sequence_id", "sequence_start", "sequence_end"):
                return _SEQUENCE
            if name.startswith(("binary_data", "shared_memory")) and bytes(value) != b"false":
                return _NOT_IN_JSON
    return None


def _check_rows(tensors: list[Tensor]) -> Direct | None:
    if not (tensors and all(each.rows and all(each.row_shape) for each in tensors)):
        return _NO_INPUTS
    if not all(each.is_of_its_datatype for each in tensors):
        return _WRONG_TYPE
    return _ROWS_DIFFER if len({each.rows for each in tensors}) > 1 else None
