"""Sharing out the reply to a joined call: each caller gets its own rows, shapes and `id`."""

import re
import uuid
from collections.abc import Sequence

import msgspec

from coalescer.dialects.common import arrays, quoting
from coalescer.dialects.open_inference.tensors import Tensor
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Result
from coalescer.errors import MalformedError
from coalescer.messages import Headers, Response, without
from coalescer.wire import json_pointer, json_text

JSON_LENGTH = "inference-header-content-length"  # binary tensors may follow that many bytes
_FITS_A_HEADER = re.compile(r"[!-~](?:[ -~]{0,1000}[!-~])?")


def decode(batch: BatchRequest, reply: Response) -> Decoded:
    others = arrays.read_members(reply.body)
    if reply.status != 200 or "outputs" not in others:
        raise MalformedError("the reply holds no outputs")
    try:
        outputs = [*map(Tensor.read, arrays.read_elements(others.pop("outputs")))]
    except MalformedError:
        return Decoded(complaint="an output does not fill its shape", one_part_may_be_why=True)
    call_id = json_pointer.text_of(bytes(others.get("id", b"null")))
    row_counts = [part.items for part in batch.parts]
    if unusable := _check_rows(outputs, sum(row_counts)) or _check_rest(others, outputs, batch):
        return unusable
    headers, decoded = without(arrays.shared_headers(reply), (JSON_LENGTH,)), Decoded()
    shares = zip(batch.parts, *(output.cut(row_counts) for output in outputs), strict=True)
    for position, (part, *own_data) in enumerate(shares):
        if any(map(_has_a_null, own_data)):
            decoded.results[position] = ASK_DIRECTLY
            continue
        pairs = zip(outputs, own_data, strict=True)
        own = [output.written_with(part.items, data) for output, data in pairs]
        members: dict[str, object] = {**others, "outputs": own}
        decoded.results[position] = _answer(members, headers, call_id, part.notes.id)
    return decoded


def _check_rows(outputs: list[Tensor], rows: int) -> Decoded | None:
    fits = [output.rows == rows for output in outputs]
    if fits and all(fits):
        return None
    if any(fits):
        # In a later call, that output could have as many rows as the inputs by chance.
        complaint = (
            "one of a model's outputs does not have a row for each row of the inputs, so the model "
            "goes direct; take it out of `models`"
        )
        return Decoded(complaint=complaint, is_unsafe=True)
    complaint = "the outputs do not have a row for each row of the inputs; check `models`"
    return Decoded(complaint=complaint, one_part_may_be_why=True)


def _check_rest(
    others: arrays.Members, outputs: list[Tensor], batch: BatchRequest
) -> Decoded | None:
    """Every caller gets what is beside the data, so it must be about none of them."""
    holders = [others, *(output.others for output in outputs)]
    objects = [*map(arrays.write_json, holders)]
    objects += [bytes(each["parameters"]) for each in holders if "parameters" in each]
    rest = b",".join(objects)
    if arrays.holds_a_list(rest) or any(map(arrays.has_remarks, objects)):
        complaint = "a list, an error or a warning beside the data may be about any caller's rows"
        return Decoded(complaint=complaint, one_part_may_be_why=True)
    has_texts = any(b'"' in tensor.data for tensor in batch.parts[0].notes.inputs)
    if has_texts and quoting.repeats_a_text(rest, batch.parts):
        return Decoded(complaint="beside the outputs is a text that a caller sent")
    return None


def _has_a_null(elements: Sequence[msgspec.Raw]) -> bool:
    """That is how JSON shows a NaN, which a neighbour's row may have caused."""
    text = b",".join(elements)
    return b"null" in text and b"null" in json_text.outside_strings(text)[0]


def _answer(
    members: dict[str, object], headers: Headers, call_id: str | None, own_id: str | None
) -> Result:
    """KServe and MLServer make up an id for a request with none. MLServer repeats it in headers."""
    if own_id or call_id:
        members["id"] = own_id = own_id or str(uuid.uuid4())
    own_headers = []
    for name, value in headers:
        if own_id and value == call_id:
            if not _FITS_A_HEADER.fullmatch(own_id):
                return ASK_DIRECTLY
            own_headers.append((name, own_id))
        else:
            own_headers.append((name, value))
    return Response(200, own_headers, arrays.write_json(members))
