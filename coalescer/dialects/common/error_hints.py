"""What an error's words suggest.

A hint may make batches smaller, send later requests direct, or put a write in doubt. It never lets
a write be sent again: a crash, or one item's own error, can have the same words.
"""

import re

from coalescer.errors import MalformedError
from coalescer.wire import json_shape, json_text

_LONGEST_TEXT = 4000  # a longer body is more than an error, or quotes the request
_LONGEST_WALKED = 65_536
_COUNT = re.compile(r"(?<![\w.-])[0-9]{1,6}(?!\w|\.[0-9]| ?(?:[kmg]i?b|byte|char|token|request e))")

_BATCH = re.compile(r"(?<![a-z])(?:max)?(?:batch|bulk)")
_ELEMENTS = re.compile(r"\b(?:calls|requests|methods|items|inputs|operations|elements|entries)\b")
_EXCESS = re.compile(
    r"limit|\bmax|(?:more|larger|greater) than|at most|up to|exceed|<=|too (?:large|big|long|many)"
)
_LARGE_BODY = re.compile(r"(?:request|payload|body|entity|content)(?: \w+)? too (?:large|big)")
_FORBIDDEN = re.compile(r"not[ _](?:allow|support|permit|enabled|available)|unsupported|disabled")
_RATE = re.compile(
    r"rate.?limit|quota|too many requests(?! (?:in|per|for) (?:\w+ )?batch)"
    r"|per (?:sec|min|hour|day)"
)
_VOLUME = re.compile(r"(?<!per )token|\btpm\b|compute unit|too large")
_CALL_RATE = re.compile(r"requests per|\brp[md]\b")
_CUT_SHORT = re.compile(
    r"respon|result|reply|output|time[d -]*(?:out|limit)|deadline|duration|took|memory|abort|stop"
)
_WORK = r"created|saved|stored|inserted|updated|deleted|processed|completed|succeeded|done|results?"
_PROGRESS = re.compile(
    rf"partial|\b(?:item|row|call|index) #?[0-9]|\[[0-9]|(?:{_WORK}):? [0-9]"
    rf"|[0-9] (?:(?!be )\w+ ){{0,3}}(?:{_WORK})"
)
# Members whose numbers and lists describe an error or a limit. Any other's may count work done.
_DESCRIBES_AN_ERROR = re.compile(
    r"|err.*|details?|violations|links|.*code|.*status|.*id"
    r"|.*(?:limit|max|quota|rate|rps|allowed|used|current|remaining|requested|window|period).*"
    r"|.*(?:retry|again|backoff|wait|reset|seconds|time|interval|point|expir|next).*"
)


def text_of(body: bytes) -> str:
    """An error's words in lower case. Of JSON, that is its strings, a line each, with no names."""
    text = body.strip() if len(body) <= _LONGEST_TEXT else b""
    if text.startswith((b"{", b"[")):
        text = b"\n".join(json_text.string_values(text))
    return text.decode(errors="replace").lower()


def names_a_rate(text: str) -> bool:
    return _RATE.search(text) is not None


def is_cut_short(text: str) -> bool:
    """Whether the server seems to have run out of time or of room for its reply."""
    return _CUT_SHORT.search(text) is not None


def names_the_batch(text: str) -> bool:
    return _BATCH.search(text) is not None


def is_too_large(text: str) -> bool:
    """Whether the call seems to hold too much."""
    if is_cut_short(text) or names_a_rate(text):
        return False
    return bool((names_the_batch(text) and _EXCESS.search(text)) or _LARGE_BODY.search(text))


def has_too_many_items(text: str) -> bool:
    """Only for an error of the whole call, as one item's own error can say the same."""
    counts_items = _ELEMENTS.search(text) and _EXCESS.search(text)
    return is_too_large(text) or bool(
        counts_items and not (names_a_rate(text) or is_cut_short(text))
    )


def item_limit(text: str, refused: int) -> int | None:
    """The most items that the text seems to allow, if that is fewer than were refused."""
    numbers = map(int, _COUNT.findall(text)) if has_too_many_items(text) else ()
    return max((number for number in numbers if 1 < number < refused), default=None)


def forbids_batching(text: str) -> bool:
    return names_the_batch(text) and bool(_FORBIDDEN.search(text))


def quota_counts_size(text: str) -> bool | None:
    """Whether a 429 is for how much the call holds, and not for the call. None if it is silent."""
    if _VOLUME.search(text) or is_too_large(text):
        return True
    return False if _CALL_RATE.search(text) else None


def reports_partial_progress(body: bytes, items: int) -> bool:
    """Whether an error may say how far the server got, as `"created": 3` and "at item 3" do."""
    if len(body) > _LONGEST_WALKED or _PROGRESS.search(text_of(body)):
        return True
    try:
        return any(
            _counts_work(name.lower(), value, items) for name, value in json_shape.walk(body)
        )
    except MalformedError:
        return False


def _counts_work(name: str, value: object, items: int) -> bool:
    if not value or re.fullmatch(_WORK, name):
        return bool(value)
    may_be_items = isinstance(value, list) or (isinstance(value, float) and value <= items)
    return may_be_items and not _DESCRIBES_AN_ERROR.fullmatch(name)
