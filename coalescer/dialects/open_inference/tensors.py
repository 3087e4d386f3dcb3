"""Tensors in JSON, read as rows. Their numbers stay as they were written."""

import itertools
import math
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import msgspec

from coalescer.dialects.common import arrays
from coalescer.errors import MalformedError
from coalescer.wire import json_text

_Dimension = Annotated[int, msgspec.Meta(ge=0, le=2**32)]
_BITS = (8, 16, 32, 64)
_TYPES_OF: dict[str, set[type]] = {
    "BOOL": {bool},
    "BYTES": {str},
    **{f"{kind}{bits}": {int} for kind in ("INT", "UINT") for bits in _BITS},
    **{name: {int, float} for name in ("FP16", "BF16", "FP32", "FP64")},
}


class _Fields(msgspec.Struct):
    name: str
    shape: Annotated[list[_Dimension], msgspec.Meta(min_length=1, max_length=32)]
    datatype: str
    data: list[Any]


_FIELDS = msgspec.json.Decoder(_Fields)


class Tensor(NamedTuple):
    rows: int
    row_shape: tuple[int, ...]
    is_nested: bool
    is_of_its_datatype: bool
    data: bytes  # a JSON array
    others: arrays.Members  # all but `shape` and `data`

    @classmethod
    def read(cls, text: msgspec.Raw) -> "Tensor":
        """Raises MalformedError unless its data, flat or nested, fills its shape exactly."""
        fields, others = json_text.decode(_FIELDS, text), arrays.read_members(text)
        values, shape = fields.data, fields.shape
        is_nested = bool(values) and type(values[0]) is list
        if len(values) != (shape[0] if is_nested else math.prod(shape)):
            raise MalformedError("the data does not fill the shape")
        for size in shape[1:] if is_nested else ():
            if not all(type(each) is list and len(each) == size for each in values):
                raise MalformedError("the data is not nested as the shape says")
            values = [*itertools.chain.from_iterable(values)]
        types = {*map(type, values)}
        if list in types:
            raise MalformedError("the data is nested deeper than the shape says")
        is_of_its_datatype = types <= _TYPES_OF.get(fields.datatype, set())
        del others["shape"]
        data = bytes(others.pop("data"))
        return cls(shape[0], (*shape[1:],), is_nested, is_of_its_datatype, data, others)

    def written_with(self, rows: int, pieces: Sequence[bytes]) -> dict[str, object]:
        """This tensor with other rows, whose data is `pieces` with commas between them."""
        data = msgspec.Raw(b"[%b]" % b",".join(filter(None, pieces)))
        return {**self.others, "shape": [rows, *self.row_shape], "data": data}

    def data_by_row(self) -> list[bytes]:
        """For each row, its elements with commas between them."""
        elements = arrays.read_elements(self.data)
        size = 1 if self.is_nested else math.prod(self.row_shape)
        return [b",".join(elements[row * size : (row + 1) * size]) for row in range(self.rows)]


def joined(tensors: Sequence[Tensor]) -> dict[str, object]:
    """One tensor with the rows of all. They differ in nothing else, and none is empty."""
    rows = sum(tensor.rows for tensor in tensors)
    return tensors[0].written_with(rows, [tensor.data[1:-1] for tensor in tensors])
