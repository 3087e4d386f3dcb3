"""Turning the entries of a batch reply into answers, and matching them to parts."""

import functools
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

import msgspec
from msgspec.structs import replace

from coalescer.dialects.parts import BatchRequest, Decoded, Result
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import HOP_BY_HOP, TOKEN, Headers, Response, media_type
from coalescer.wire import embedded, json_text, multipart
from coalescer.wire.json_salvage import Salvager

T = TypeVar("T")

_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_FRACTION = re.compile(r"[0-9]{1,9}\.[0-9]*")
# A JSON reply holds a body's value, so what was said of its bytes on the wire no longer holds.
_STALE_IN_JSON = HOP_BY_HOP | {"content-length", "content-encoding"}
_HEADERS: msgspec.json.Decoder[dict[str, object] | None] = msgspec.json.Decoder(dict | None)
_RAW_LIST = msgspec.json.Decoder(list[msgspec.Raw])

NO_JSON = msgspec.Raw(b"null")
DAMAGED_JSON = "the batch reply is not valid JSON, so only its sound entries were used"


def match_ids(ids: Sequence[str], entries: Iterable[tuple[str | None, T]]) -> dict[int, T]:
    """Entries by the position of their id. An id that comes twice identifies nothing."""
    positions = {part_id: position for position, part_id in enumerate(ids)}
    matched: dict[int, T] = {}
    repeated = set()
    for part_id, entry in entries:
        position = positions.get(part_id) if part_id is not None else None
        if position in matched:
            repeated.add(position)
        elif position is not None:
            matched[position] = entry
    return {at: entry for at, entry in matched.items() if at not in repeated}


class JsonEntries(Generic[T]):
    """Reads a JSON array of `T`, passing over entries that are not one."""

    def __init__(self, entry_type: type[T]) -> None:
        self._one = msgspec.json.Decoder(entry_type)
        self._all: msgspec.json.Decoder[list[T]] = msgspec.json.Decoder(list[entry_type])  # type: ignore[valid-type]

    def read(self, array: msgspec.Raw) -> list[T]:
        try:
            return json_text.decode(self._all, array)
        except MalformedError:
            return self.read_each(json_text.decode(_RAW_LIST, array))

    def read_each(self, texts: Iterable[bytes | msgspec.Raw]) -> list[T]:
        return [entry for entry in map(self._read_one, texts) if entry is not None]

    def _read_one(self, entry: bytes | msgspec.Raw) -> T | None:
        try:
            return json_text.decode(self._one, entry)
        except MalformedError:
            return None


def drop_swallowers(
    salvager: Salvager, batch: BatchRequest, decoded: Decoded, damaged: Collection[str]
) -> None:
    """Drop each answer whose body holds the entries of other parts.

    A service may paste bodies into its reply unchecked. One that opens a bracket and a later one
    that closes it then parse as a single body, with all the entries between them inside it.
    """
    results = decoded.results
    if len(results) + 1 >= len(batch.ids):
        return
    missing = {part_id for at, part_id in enumerate(batch.ids) if at not in results}
    missing.difference_update(damaged)
    for position, result in list(results.items()):
        # It would hold two ids at least: an entry in between, and the later body's own.
        if isinstance(result, Response) and len(missing & salvager.ids_in(result.body)) > 1:
            del results[position]


class CallHeaders:
    """Headers that a direct answer has, but that the service leaves out of a batch's parts.

    `copied` come from the batch call's reply, so they must say nothing of any one caller.
    `echoed` come from the caller's own request.
    """

    def __init__(
        self, *, copied: Iterable[str], echoed: Iterable[str], echoes_errors: bool = True
    ) -> None:
        self._copied = frozenset(copied)
        self._echoed = tuple(echoed)
        self._echoes_errors = echoes_errors

    def add(self, decoded: Decoded, batch: BatchRequest, reply: Response) -> Decoded:
        copied = {name.lower(): v for name, v in reply.headers if name.lower() in self._copied}
        for position, answer in decoded.results.items():
            if not isinstance(answer, Response):
                continue
            part, missing = batch.parts[position], copied.copy()
            fields = part.request.fields
            for name in self._echoed:
                if name in fields and (self._echoes_errors or answer.status < 400):
                    missing[name] = fields[name]
            if not missing:
                continue
            if part.step:  # the steps of a failed group may share one answer
                answer = decoded.results[position] = replace(answer, headers=[*answer.headers])
            for name, _ in answer.headers:
                missing.pop(name.lower(), None)
            answer.headers += missing.items()
        return decoded


def entry_headers(text: msgspec.Raw) -> tuple[Headers, str | None] | None:
    """As `json_headers`, from their JSON. None if that is not an object."""
    # The parts of a reply mostly have the same headers, so each text is read once.
    read = (_read_remembered if len(text) < 1024 else _read_headers)(bytes(text))
    return read and (read[0].copy(), read[1])


def _read_headers(text: bytes) -> tuple[Headers, str | None] | None:
    try:
        return json_headers(json_text.decode(_HEADERS, text))
    except MalformedError:
        return None


_read_remembered = functools.lru_cache(maxsize=64)(_read_headers)


def json_headers(values: Mapping[str, object] | None) -> tuple[Headers, str | None]:
    """The headers of a JSON entry that can stand in an HTTP head, and its content type."""
    headers: Headers = []
    content_type = None
    for name, value in values.items() if values else ():
        lower = name.lower()
        if lower in _STALE_IN_JSON or lower.startswith("coalescer-") or not TOKEN.fullmatch(name):
            continue
        for item in value if isinstance(value, list) else (value,):
            text = str(item) if type(item) in (int, float) else item
            if not isinstance(text, str) or _CONTROL.search(text):
                continue
            if lower == "content-type":
                content_type = text
            elif lower == "retry-after" and _FRACTION.fullmatch(text):
                text = str(math.ceil(float(text)))
            headers.append((name, text))
    return headers, content_type


def is_binary(content_type: str | None) -> bool:
    kind = media_type(content_type)
    return bool(kind) and not (kind.startswith("text/") or kind.endswith(("json", "xml")))


def json_answer(status: int, headers: Headers, content_type: str | None, body: bytes) -> Response:
    if body and content_type is None:
        headers.append(("Content-Type", "application/json"))
    return Response(status, headers, body)


def mime_parts(body: bytes, boundary: str | None) -> tuple[list[embedded.MimePart | None], bool]:
    """The parts of a multipart reply, None where unreadable, and whether it was closed."""
    if boundary is None:
        raise MalformedError("the reply is not multipart")
    spans, closed = multipart.scan(body, boundary)
    parts: list[embedded.MimePart | None] = []
    for start, end in spans:
        try:
            parts.append(embedded.read_part(body[start:end]))
        except MalformedError:
            parts.append(None)
    return parts, closed


def embedded_answer(part: embedded.MimePart | None) -> Response | None:
    if part is None:
        return None
    try:
        return embedded.read_response(part.content)
    except MalformedError:
        return None


def match_multipart(
    ids: Sequence[str], parts: list[embedded.MimePart | None], closed: bool, *, in_order: bool
) -> dict[int, Response]:
    """Match by `Content-ID`; or, if the protocol keeps order and echoes none, by position."""
    part_ids = [part.content_id if part else None for part in parts]
    whole = closed and len(parts) == len(ids)
    if in_order and whole and not any(part_ids):
        matched = dict(enumerate(parts))
    else:
        matched = match_ids(ids, zip(part_ids, parts, strict=True))
    intact = whole and len(matched) == len(ids)
    return {
        position: answer
        for position, part in matched.items()
        if (answer := embedded_answer(part))
        and (intact or not embedded.holds_another_response(answer))
    }


def multipart_results(batch: BatchRequest, answers: Mapping[int, Response]) -> Decoded:
    results: dict[int, Result] = dict(answers)
    for position, answer in answers.items():
        # A server that copies the batch request's headers into parts may compress one for a caller
        # who cannot read that.
        request = batch.parts[position].request
        if request.method == "GET" and answer.header("content-encoding"):
            results[position] = Outcome.UNKNOWN
    return Decoded(results)
