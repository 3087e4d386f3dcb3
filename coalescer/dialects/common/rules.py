"""Rules that several dialects share, on what a part may be."""

from coalescer.dialects.parts import Direct, Lane, Reason
from coalescer.messages import Request, is_json_type
from coalescer.wire import json_text

NESTED_BATCH = Direct(Reason.NESTED_BATCH, "it is a batch call itself, and batches do not nest")
RAW_CONTENT = Direct(Reason.RAW_CONTENT, "a batch would not return this content byte for byte")
NO_CONTENT_TYPE = Direct(
    Reason.BODY, "its body has no Content-Type; for JSON, add `Content-Type: application/json`"
)


def check_json_body(request: Request, openers: bytes = b"{[") -> Direct | None:
    if request.body and not json_text.is_embeddable(request.body, openers):
        form = "object" if openers == b"{" else "object or array"
        return Direct(Reason.BODY, f"the body is not a valid JSON {form} of modest depth")
    return None


def check_json_type(request: Request) -> Direct | None:
    if not request.has_body:
        return None
    content_type = request.fields.get("content-type", "").lower()
    if not content_type:
        return NO_CONTENT_TYPE
    charset = content_type.partition("charset=")[2].partition(";")[0].strip(' "')
    if not (is_json_type(content_type) and charset in ("", "utf-8")):
        return Direct(Reason.BODY, "the body's Content-Type is not JSON in UTF-8")
    return None


def check_head(request: Request) -> Direct | None:
    """The answer must come at once, and a body must be JSON."""
    if not (request.has_body or "prefer" in request.fields):
        return None
    return check_synchronous(request) or check_json_type(request)


def check_synchronous(request: Request) -> Direct | None:
    if "respond-async" in request.fields.get("prefer", "").lower():
        return Direct(Reason.ASYNC, "a part cannot ask for `Prefer: respond-async`")
    return None


def json_batch_request(lane: Lane, entries: list[bytes]) -> Request:
    headers = [*lane.headers, ("Content-Type", "application/json"), ("Accept", "application/json")]
    return Request("POST", lane.endpoint, headers, b'{"requests":[%b]}' % b",".join(entries))
