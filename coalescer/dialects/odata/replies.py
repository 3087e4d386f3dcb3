"""Reading an OData service's multipart reply, whose parts match by position."""

from coalescer.dialects.common import replies
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Result, RolledBack
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Request, Response
from coalescer.wire import embedded, multipart

_ODATA_FORMATS = ("application/json", "application/xml", "application/atom+xml")


def decode(batch: BatchRequest, reply: Response, *, stops_on_error: bool) -> Decoded:
    boundary = multipart.boundary_of(reply.header("content-type"))
    parts, closed = replies.mime_parts(reply.body, boundary)
    if batch.parts[0].step:
        return _decode_change_set(batch, parts) if closed else Decoded()
    parts = [_only_member(part) for part in parts]
    answers = [replies.embedded_answer(part) for part in parts]
    stopped = len(parts) < len(batch.ids) and _stopped_at_last(answers, reply, stops_on_error)
    in_place = closed and all(
        part is None or part.content_id in (None, part_id)
        for part, part_id in zip(parts, batch.ids, strict=False)
    )
    if not in_place or (len(parts) != len(batch.ids) and not stopped):
        # Positions mean nothing now; only an echoed id still says whose an answer is.
        by_id = replies.match_multipart(batch.ids, parts, closed, in_order=False)
        return _results(batch, by_id)
    decoded = _results(batch, {at: answer for at, answer in enumerate(answers) if answer})
    if stopped:
        decoded.results |= dict.fromkeys(range(len(parts), len(batch.ids)), Outcome.NOT_RUN)
    return decoded


def _results(batch: BatchRequest, answers: dict[int, Response]) -> Decoded:
    decoded = replies.multipart_results(batch, answers)
    for position, answer in answers.items():
        if answer.status != 200:
            continue
        request = batch.parts[position].request
        if request.method == "GET":
            if _is_stream(request, answer):
                decoded.results[position] = ASK_DIRECTLY
        elif not answer.body and replies.is_binary(answer.header("content-type")):
            decoded.results[position] = Outcome.UNKNOWN  # an action's file was left out
    return decoded


def _is_stream(request: Request, answer: Response) -> bool:
    """A stream property has a URL like any other, and servers drop or recode it in a batch."""
    if not answer.body or answer.body.isspace():
        return True
    content_type = answer.header("content-type")
    if not content_type or content_type.lower().startswith(_ODATA_FORMATS):
        return False
    return not request.path.endswith(("/$count", "/%24count"))


def _stopped_at_last(answers: list[Response | None], reply: Response, stops_on_error: bool) -> bool:
    """Whether a short reply is a stop at the first failure, and not one that lost a part."""
    if not answers or (last := answers[-1]) is None or last.status < 400:
        return False
    return (reply.status == last.status or stops_on_error) and all(
        answer and answer.status < 400 and not embedded.holds_another_response(answer)
        for answer in answers[:-1]
    )


def _members(part: embedded.MimePart | None) -> list[embedded.MimePart | None]:
    """The parts of a change set's reply. A failed change set comes back as one plain part."""
    boundary = multipart.boundary_of(part.content_type) if part else None
    if part is None or boundary is None:
        return [part]
    try:
        members, closed = replies.mime_parts(part.content, boundary)
    except MalformedError:
        return []
    return members if closed else []


def _only_member(part: embedded.MimePart | None) -> embedded.MimePart | None:
    members = _members(part)
    return members[0] if len(members) == 1 else None


def _decode_change_set(batch: BatchRequest, parts: list[embedded.MimePart | None]) -> Decoded:
    members = _members(parts[0]) if len(parts) == 1 else []
    answers = [replies.embedded_answer(member) for member in members]
    failures = [
        (m, a) for m, a in zip(members, answers, strict=True) if m and a and a.status >= 400
    ]
    if not failures:
        matched = replies.match_multipart(batch.ids, members, closed=True, in_order=True)
        return _results(batch, matched)
    member, error = failures[0]
    part_id = member.content_id or error.header("content-id")
    failed = batch.ids.index(part_id) if part_id in batch.ids else None
    others: Result
    if len(failures) < len(members) or error.status in (502, 504):
        # Successes beside a failure, or a gateway's word, are no proof of a rollback.
        others = Outcome.UNKNOWN
    elif failed is None and (len(batch.ids) == 1 or error.status in (401, 429)):
        others = error
    else:
        others = RolledBack(error, None if failed is None else failed + 1)
    return Decoded({step: error if step == failed else others for step in range(len(batch.ids))})
