"""What the protocols share whose batch is a JSON array, with no head for each part."""

import re
from collections.abc import Hashable, Iterable
from typing import Any

import msgspec

from coalescer.dialects.common import rules
from coalescer.dialects.parts import Direct, Lane, Reason
from coalescer.errors import MalformedError
from coalescer.messages import Headers, Request, Response, media_type, without
from coalescer.wire import json_pointer, json_text

Members = dict[str, msgspec.Raw]

# These describe the whole reply's bytes or its list, or would put several callers in one session.
_OF_THE_WHOLE_REPLY = frozenset(
    {
        *("content-length", "content-encoding", "content-md5", "content-digest", "repr-digest"),
        *("digest", "etag", "last-modified", "location", "content-location", "set-cookie"),
        *("link", "x-total-count", "content-range", "content-disposition"),
        *("signature", "signature-input"),
    }
)
# By whole names: a `pageToken` that passed for a credential would lift the rate limit.
_PLAIN_KEY = r"(?:x-)?api[-_]?key|(?:access|auth|api)[-_]?token|subscription-key|dkey"
_KEY_IN_QUERY = re.compile(rf"(?i)(?:^|&)(?:{_PLAIN_KEY})=([^&]*)")
_KEY_OR_ID_IN_QUERY = re.compile(rf"(?i)(?:^|&)(?:{_PLAIN_KEY}|key|token)=([^&]*)")
_NOT_PLAIN_JSON = Direct(Reason.BODY, "the body's Content-Type is not application/json")
NOT_AN_OBJECT = Direct(Reason.BODY, "the body is not one JSON object that every parser reads alike")
_NOTHING = frozenset({b"null", b"false", b"0", b'""', b"[]", b"{}"})

_ANY = msgspec.json.Decoder()
_MEMBERS = msgspec.json.Decoder(Members)
_ELEMENTS = msgspec.json.Decoder(list[msgspec.Raw])
write_json = msgspec.json.Encoder().encode


def check_json_head(request: Request) -> Direct | None:
    """For a POST whose answer, like its body, must be plain JSON."""
    if not request.has_body:
        return NOT_AN_OBJECT
    if media_type(request.fields.get("content-type")) != "application/json":
        return _NOT_PLAIN_JSON if "content-type" in request.fields else rules.NO_CONTENT_TYPE
    if "event-stream" in request.fields.get("accept", "").lower():
        return Direct(Reason.RAW_CONTENT, "the caller accepts a stream of events")
    return rules.check_json_type(request) or rules.check_synchronous(request)


def key_in_query(request: Request, *, may_hold_ids: bool = False) -> Hashable:
    """The values of `api-key` and its like; and of `key` and `token`, unless those may be ids."""
    pattern = _KEY_IN_QUERY if may_hold_ids else _KEY_OR_ID_IN_QUERY
    return tuple(pattern.findall(request.query)) if "?" in request.uri else ()


def read_request(body: bytes) -> tuple[dict[str, Any], Members] | None:
    """A caller's object, as values and as written. None if it could spoil its neighbours' call.

    Servers parse a whole array before they look at an element. A lone surrogate, a number out of
    range or a repeated member in one element can therefore fail all.
    """
    try:
        values, members = json_text.decode(_ANY, body), read_members(body)
    except MalformedError:
        return None
    return (values, members) if json_text.is_embeddable(body, b"{") else None


def read_members(text: bytes | msgspec.Raw) -> Members:
    """An object's members as written. Raises MalformedError if one may be there twice."""
    members = json_text.decode(_MEMBERS, text)
    colons_inside = b"".join(members.values()).count(b":")
    if bytes(text).count(b":") != len(members) + colons_inside:
        raise MalformedError("a member is repeated, or has a colon in its name")
    return members


def is_array(text: bytes) -> bool:
    return text.lstrip().startswith(b"[")


def read_elements(text: bytes | msgspec.Raw) -> list[msgspec.Raw]:
    return json_text.decode(_ELEMENTS, text)


def holds_a_list(value: bytes | msgspec.Raw) -> bool:
    return b"[" in json_text.outside_strings(bytes(value))[0]


def has_something_in(value: bytes, names: Iterable[str]) -> bool:
    members = json_pointer.members(value)
    found = (bytes(members[name]) for name in names if name in members)
    return any(b"".join(member.split()) not in _NOTHING for member in found)


def batch_request(lane: Lane, body: bytes, method: str = "POST") -> Request:
    headers = [*lane.headers, ("Content-Type", "application/json")]
    return Request(method, lane.endpoint, headers, body)


def shared_headers(reply: Response) -> Headers:
    """The headers of a batch reply that hold for each of its elements."""
    return without(reply.headers, _OF_THE_WHOLE_REPLY)
