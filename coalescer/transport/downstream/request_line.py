"""Request lines that servers take and httptools does not: any method, and unescaped bytes."""

import re
from typing import NamedTuple

from coalescer.errors import Problem
from coalescer.messages import TOKEN, to_text

_METHOD = TOKEN.pattern.encode()
# Nothing here can pass for a space or a line's end, and a host's name stays ASCII.
_URI = rb"(?:/|(?i:https?|wss?)://[^/?#\x00-\x20\x7f-\xff]+(?=[/? ]))[!-~\x80-\xff]*"
_WHOLE = re.compile(rb"[\r\n]*(%b) (%b) (HTTP/1\.[01]\r\n)" % (_METHOD, _URI))
_BEGUN = re.compile(rb"[\r\n]*%b(?: [ -~\x80-\xff]*\r?)?" % _METHOD)


class OddLine(NamedTuple):
    method: str
    uri: bytes
    stand_in: bytes  # the same bytes, with a request line that httptools takes


def is_unfinished(data: bytes) -> bool:
    return _BEGUN.fullmatch(data) is not None


def read(data: bytes) -> OddLine | None:
    """None if `data` does not begin with a sound request line."""
    line = _WHOLE.match(data)
    if line is None or line[1] == b"CONNECT":
        return None
    method = to_text(line[1])
    if method != method.upper():  # aiohttp would send it in capitals, which is another method
        raise Problem("unknown_method", "A method with small letters cannot be passed on.")
    return OddLine(method, line[2], b"POST / " + data[line.start(3) :])
