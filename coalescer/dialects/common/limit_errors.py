"""What an error's text says about a limit: on a call's size, on its rate, or on its results.

Servers agree on no code or status for these, but they do use the same few words.
"""

import re

from coalescer.messages import Response

_LONGEST_BODY = 4000  # a longer one is more than an error, or quotes the request
_STRING_VALUE = re.compile(r'"((?:[^"\\]++|\\.)*+)"(\s*:)?')
_NUMBER = re.compile(r"(?<![\w.-])[0-9]{1,6}(?!\w|\.[0-9])")

_BATCH = re.compile(r"batch|\bbulk|\barray")
_ELEMENTS = re.compile(r"\b(?:calls|requests|methods|items|inputs|operations|elements|entries)\b")
_EXCESS = re.compile(
    r"limit|\bmax|(?:more|larger|greater) than|at most|up to|exceed|<=|too (?:large|big|long|many)"
)
_LARGE_BODY = re.compile(r"(?:request|payload|body|entity|content)(?: \w+)? too (?:large|big)")
_FORBIDDEN = re.compile(r"not (?:allow|support|permit|enabled|available)|unsupported|disabled")
_RATE = re.compile(
    r"rate.?limit|too many requests(?! (?:in|per|for) (?:\w+ )?batch)|per (?:sec|min|hour|day)"
)
_VOLUME = re.compile(r"token|\btpm\b|compute unit|too large")
_CALL_RATE = re.compile(r"requests per|\brp[md]\b")
# A server can know these only once it has begun to work.
_AFTER_WORK = re.compile(
    r"respon|result|reply|output|time[d -]*(?:out|limit)|deadline|duration|\btook\b|revert|\bgas\b"
    r"|execut(?:ed|ion)|memory|partial|remaining|stopped|aborted|(?<!retry )(?<!again )\bafter\b"
)


def text_of(body: bytes) -> str:
    """An error's words in lower case. Of JSON, that is its strings without the members' names."""
    text = body.decode(errors="replace").strip().lower() if len(body) <= _LONGEST_BODY else ""
    if not text.startswith(("{", "[")):
        return text
    return " ".join(value for value, is_name in _STRING_VALUE.findall(text) if not is_name)


def follows_work(text: str) -> bool:
    """Whether it speaks of something that happens only after calls have run."""
    return _AFTER_WORK.search(text) is not None


def names_the_batch(text: str) -> bool:
    return _BATCH.search(text) is not None


def refuses_size(text: str, *, is_about_whole_call: bool = False) -> bool:
    """Whether it says that the call holds too much, and so was not begun.

    "Too many items" could also be one item's own error, unless that is ruled out.
    """
    if follows_work(text) or refuses_rate(text):
        return False
    has_subject = names_the_batch(text) or (is_about_whole_call and _ELEMENTS.search(text))
    return bool((has_subject and _EXCESS.search(text)) or _LARGE_BODY.search(text))


def refuses_batches(text: str) -> bool:
    return names_the_batch(text) and bool(_FORBIDDEN.search(text)) and not follows_work(text)


def refuses_rate(text: str) -> bool:
    return _RATE.search(text) is not None


def counts_volume(text: str) -> bool | None:
    """Whether a 429 is for how much the call holds, and not for the call. None if it is silent."""
    if _VOLUME.search(text):
        return True
    return False if _CALL_RATE.search(text) else None


def stated_limit(text: str, refused: int) -> int | None:
    """The largest number in the text that could be the limit which `refused` items passed."""
    return max((n for n in map(int, _NUMBER.findall(text)) if 1 < n < refused), default=None)


def names_item_limit(reply: Response, items: int) -> bool:
    """For a server whose errors are mostly about one item, and may speak of batches even then."""
    text = text_of(reply.body)
    is_too_large = refuses_size(text, is_about_whole_call=True)
    return 400 <= reply.status < 500 and is_too_large and stated_limit(text, items) is not None
