"""Sharing out the reply to a joined call: each caller gets its own rows, shapes and `id`."""

import re
import uuid

import msgspec

from coalescer.dialects.common import arrays
from coalescer.dialects.common.joiner import Joiner, WrongReply
from coalescer.dialects.open_inference.tensors import Tensor
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Result
from coalescer.errors import MalformedError
from coalescer.messages import Headers, Response, without
from coalescer.wire import json_pointer, json_text

JSON_LENGTH = "inference-header-content-length"  # binary tensors may follow that many bytes
_FITS_A_HEADER = re.compile(r"[!-~](?:[ -~]{0,1000}[!-~])?")
_NOT_BY_ROW = (
    "one of a model's outputs does not have a row for each row of the inputs, so requests for it "
    "go direct; take the model out of `models`"
)


class _Output(msgspec.Struct):
    shape: list[int]


class _Shapes(msgspec.Struct):
    outputs: list[_Output]


_SHAPES = msgspec.json.Decoder(_Shapes)


def decode(batch: BatchRequest, reply: Response, joiner: Joiner) -> Decoded:
    others = arrays.read_members(reply.body)
    if reply.status != 200 or "outputs" not in others:
        raise MalformedError("the reply holds no outputs")
    try:
        outputs = [*map(Tensor.read, arrays.read_elements(others.pop("outputs")))]
    except MalformedError:
        raise WrongReply("an output does not fill its shape") from None
    if not outputs:
        raise WrongReply("the reply has no outputs")
    if {output.rows for output in outputs} != {batch.items}:
        # In a later call, that output could have as many rows as the inputs by chance.
        return Decoded(complaint=_NOT_BY_ROW, is_unsafe=True)
    call_id = json_pointer.text_of(bytes(others.get("id", b"null")))
    if batch.ids and reply.body.count(batch.ids[0].encode()) > (call_id == batch.ids[0]):
        raise WrongReply("the reply repeats the request's `id` outside its own `id`")
    columns = [output.data_by_row() for output in outputs]

    def answer(position: int, rows: slice, headers: Headers) -> Result:
        part, pairs = batch.parts[position], zip(outputs, columns, strict=True)
        own = [output.written_with(part.items, column[rows]) for output, column in pairs]
        return _answer({**others, "outputs": own}, headers, call_id, part.notes.id)

    beside_data = {str(number): output.others for number, output in enumerate(outputs)}
    frame = arrays.write_json({**others, "id": None, "outputs": beside_data})
    recoded = {row for each in zip(outputs, columns, strict=True) for row in _recoded_rows(*each)}
    return joiner.share_out(batch, reply, columns, frame, answer, recoded)


def why_not_by_row(body: bytes, rows: int) -> str:
    """For a lone request. Empty unless a readable output has another number of rows."""
    try:
        outputs = json_text.decode(_SHAPES, body).outputs
    except MalformedError:
        return ""
    return _NOT_BY_ROW if any(output.shape[:1] != [rows] for output in outputs) else ""


def _recoded_rows(output: Tensor, column: list[bytes]) -> list[int]:
    """MLServer writes a whole column as JSON texts if one value in it is no text.

    Only an object or an array would surely be written so by itself.
    """
    if b'"pd_json"' not in bytes(output.others.get("parameters", b"")):
        return []
    return [row for row, data in enumerate(column) if not data.startswith((b'"{', b'"['))]


def _answer(
    members: dict[str, object], headers: Headers, call_id: str | None, own_id: str | None
) -> Result:
    """KServe and MLServer make up an id for a request with none. MLServer repeats it in headers."""
    if own_id or call_id:
        members["id"] = own_id = own_id or str(uuid.uuid4())
    own_headers = []
    for name, value in without(headers, (JSON_LENGTH,)):
        if own_id and value == call_id:
            if not _FITS_A_HEADER.fullmatch(own_id):
                return ASK_DIRECTLY
            own_headers.append((name, own_id))
        else:
            own_headers.append((name, value))
    return Response(200, own_headers, arrays.write_json(members))
