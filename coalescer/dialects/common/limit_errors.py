"""What an error's text says about a limit: on a call's size, on its rate, or on its results.

Servers agree on no code or status for these, but they do use the same few words. Finding those
words somewhere is a *hint*, which may only make batches smaller. To send a write again takes
*proof*: a text that speaks of the limit and of nothing else. A crash or one item's own error can
have the same words, but it has others too.
"""

import re

from coalescer.messages import Response

_LONGEST_BODY = 4000  # a longer one is more than an error, or quotes the request
_STRING_VALUE = re.compile(r'"((?:[^"\\]++|\\.)*+)"(\s*:)?')
_COUNT = re.compile(r"(?<![\w.-])[0-9]{1,6}(?!\w|\.[0-9]| ?(?:[kmg]i?b|byte|char|token))")

_BATCH = re.compile(r"batch|\bbulk")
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
_CUT_SHORT = re.compile(r"respon|result|reply|time|deadline|duration|took|memory|abort|stop")

_WORD = re.compile(r"[^\W\d_]+")
_LINK = re.compile(r"https?://[^\s]+|\b[a-z][a-z-]+\.(?:com|org|io|net|dev)\b")
_PLACE = re.compile(
    r"\b(?:request|call|item|row|index|at) #?[0-9]|\[[0-9]"
)  # of the item at which it stopped
_WORDS_OF_A_LIMIT = re.compile(
    # What is limited.
    r"batch(?:es|ed|ing)?|bulk|calls?|requests?|methods|items|inputs|operations|elements|entries"
    r"|ids|records|rows|payload|body|entity|content|size|length|number|count|rate|json|rpc|jsonrpc"
    # The limit.
    r"|limit(?:s|ed)?|max(?:imum)?|most|more|larger|greater|than|up|exceed(?:s|ed)?|reached|too"
    r"|large|big|long|many|allow(?:s|ed)?|(?:un)?supported|permitted|enabled|available|disabled"
    r"|per|sec(?:onds?)?|min(?:ute)?|hour|day|daily|[kmg]i?b|bytes|plan|tier|free|server|capacity"
    r"|over|exhausted|sender|account"
    # What a sentence and its advice need besides.
    r"|an?|the|this|your|one|single|is|are|was|has|have|be|been|may|must|can(?:not)?|not|no|only"
    r"|of|in|inside|on|at|to|for|by|and|or|but|got|holds?|contains?|requested|error|invalid|bad"
    r"|please|try|retry|again|later|reduce|split|slow|down|upgrade|smaller|fewer|should|received"
)
# Any other member may say how far the server got, as `index` and `created` do.
_MEMBERS_OF_AN_ERROR = re.compile(
    r"errors?|errorcode|errormessage|message|msg|details?|title|type|reason|description|code|status"
    r"|statuscode|ok|success|limit|max.*|timestamp|path|instance|(?:request|trace|correlation)id"
)


def text_of(body: bytes) -> str:
    """An error's words in lower case. Of JSON, that is its strings, a line each, with no names."""
    text = body.decode(errors="replace").strip().lower() if len(body) <= _LONGEST_BODY else ""
    if not text.startswith(("{", "[")):
        return text
    return "\n".join(value for value, is_name in _STRING_VALUE.findall(text) if not is_name)


def follows_work(text: str) -> bool:
    """Whether it speaks of something that happens only after calls have run."""
    return _AFTER_WORK.search(text) is not None


def names_the_batch(text: str) -> bool:
    return _BATCH.search(text) is not None


def hints_at_size(text: str, *, is_about_whole_call: bool = False) -> bool:
    """Whether it may say that the call holds too much.

    "Too many items" could also be one item's own error, unless that is ruled out.
    """
    if follows_work(text) or _RATE.search(text):
        return False
    has_subject = names_the_batch(text) or (is_about_whole_call and _ELEMENTS.search(text))
    return bool((has_subject and _EXCESS.search(text)) or _LARGE_BODY.search(text))


def hints_at_no_batches(text: str) -> bool:
    return names_the_batch(text) and bool(_FORBIDDEN.search(text)) and not follows_work(text)


def hints_at_batch_cut_short(text: str) -> bool:
    """For its time or its reply's size. "Batch 17 has expired after 30 days" is about data."""
    return names_the_batch(text) and bool(_CUT_SHORT.search(text))


def proves_size(text: str, *, is_about_whole_call: bool = False) -> bool:
    lines = _only_of_a_limit(text).splitlines() if not _RATE.search(text) else ()
    return any(hints_at_size(line, is_about_whole_call=is_about_whole_call) for line in lines)


def proves_no_batches(text: str) -> bool:
    return any(map(hints_at_no_batches, _only_of_a_limit(text).splitlines()))


def proves_rate(text: str) -> bool:
    return _RATE.search(_only_of_a_limit(text)) is not None


def counts_volume(text: str) -> bool | None:
    """Whether a 429 is for how much the call holds, and not for the call. None if it is silent."""
    if _VOLUME.search(text):
        return True
    return False if _CALL_RATE.search(text) else None


def stated_limit(text: str, refused: int) -> int | None:
    """The largest number in the text that could be the limit which `refused` items passed."""
    return max((n for n in map(int, _COUNT.findall(text)) if 1 < n < refused), default=None)


def hints_at_item_limit(reply: Response, items: int) -> bool:
    """For a server whose errors are mostly about one item, and may speak of batches even then."""
    text = text_of(reply.body)
    is_too_large = hints_at_size(text, is_about_whole_call=True)
    return 400 <= reply.status < 500 and is_too_large and stated_limit(text, items) is not None


def may_name_an_item(body: bytes) -> bool:
    """Whether an error tells of a place in the call, by its words or by a member of its JSON."""
    return bool(_PLACE.search(body.decode(errors="replace").lower()) or unusual_members(body))


def unusual_members(body: bytes) -> list[str]:
    """The names, at any depth, that errors do not usually have. In lower case, with no _ or -."""
    found = _STRING_VALUE.findall(body.decode(errors="replace").lower())
    names = (re.sub("[_-]", "", name) for name, is_name in found if is_name)
    return [name for name in names if not _MEMBERS_OF_AN_ERROR.fullmatch(name)]


def fingerprint(reply: Response) -> int:
    """Equal for two errors that say the same."""
    return hash((reply.status, text_of(reply.body)))


def _only_of_a_limit(text: str) -> str:
    """The text, if no sentence in it speaks of anything else. A lone code or id may be anything."""
    kept = []
    for line in text.splitlines():
        words = _WORD.findall(_LINK.sub("", line))
        if all(map(_WORDS_OF_A_LIMIT.fullmatch, words)) and not _PLACE.search(line):
            kept.append(line)
        elif " " in line.strip() or follows_work(line):
            return ""
    return "\n".join(kept)
