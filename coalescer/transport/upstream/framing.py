"""Where an answer ends, among the bytes that come on its connection.

aiohttp parses each piece as a whole. Stray bytes behind an answer would cost the answer too, and
so would a few flaws in a head that most clients overlook.
"""

import math
import re

_BLANK_LINE = re.compile(rb"\n\r?\n")
_STATUS = re.compile(rb"\s*http/1\.[01] +([0-9]{3})")
_LENGTH = re.compile(rb"\ncontent-length:[ \t]*([0-9]{1,19})[ \t]*\r?\n")
_SPACE_BEFORE_COLON = re.compile(rb"(?m)^([^\s:]+)[ \t]+:")
_LENGTH_LINE, _CODING_LINE = b"content-length:", b"transfer-encoding:"
_LONGEST_HEAD = 1 << 20


class Framing:
    """What it cannot make out is left whole, for aiohttp to judge."""

    __slots__ = ("_held", "_is_bodiless", "_left", "is_tainted", "status", "surplus")

    def __init__(self, method: str) -> None:
        self.status = 0  # of the latest head, which may be an interim one
        self.surplus = b""  # what the latest piece held behind the answer
        self.is_tainted = False  # the next answer on this connection could be misread
        self._is_bodiless = method == "HEAD"
        self._held = b""  # the start of a head, until its end comes
        self._left: float | None = None  # of the body, once the head has come

    def cut(self, data: bytes) -> list[bytes]:
        """The answer's share of `data`, in the pieces in which it is to be parsed."""
        pieces: list[bytes] = []
        start, searched = 0, len(self._held) - 2
        data, self._held = self._held + data, b""
        while self._left is None:
            blank_line = _BLANK_LINE.search(data, max(start, searched))
            if blank_line is None:
                if _may_be_a_head(rest := data[start:]):
                    data, self._held = data[:start], rest
                    return [data] if data else []
                self._left = math.inf
                break
            head = data[start : blank_line.end()]
            if (mended := self._read_head(head)) is not head:
                data = data[:start] + mended + data[blank_line.end() :]
            start, searched = start + len(mended), 0
            if self._left == math.inf:  # a fault behind its last chunk must not lose the head
                pieces, data, start = [data[:start]], data[start:], 0
        size = len(data) - start
        if size > self._left:
            end = start + int(self._left)
            data, self.surplus, self.is_tainted = data[:end], data[end:], True
        self._left = max(self._left - size, 0)
        return [*pieces, data] if data else pieces

    def _read_head(self, head: bytes) -> bytes:
        """Returns the head to parse, which is the same object unless it had to be mended."""
        text = head.lower()
        if status := _STATUS.match(text):
            framings = text.count(_LENGTH_LINE) + text.count(_CODING_LINE)
            if (framings > 1 or b" :" in text) and (mended := _mend(head)) != head:
                head, text, self.is_tainted = mended, mended.lower(), True
            self.status = int(status[1])
            self._left = self._body_length(text)
        elif text.strip():
            self._left = math.inf
        return head

    def _body_length(self, head: bytes) -> float | None:
        status, length = self.status, _LENGTH.search(head)
        if status < 200:
            return 0 if status == 101 else None
        is_chunked = b"\ntransfer-encoding" in head
        if status == 204:
            self.is_tainted |= is_chunked or bool(length and int(length[1]))
        if self._is_bodiless or status in (204, 304):
            return 0
        return int(length[1]) if length and not is_chunked else math.inf


def _may_be_a_head(start: bytes) -> bool:
    return len(start) <= _LONGEST_HEAD and b"HTTP/".startswith(start.lstrip()[:5])


def _mend(head: bytes) -> bytes:
    """As RFC 9112 has a proxy do. Lengths that differ stay, and so the answer is refused."""
    lines = _SPACE_BEFORE_COLON.sub(rb"\1:", head).split(b"\n")
    has_coding = any(line.lower().startswith(_CODING_LINE) for line in lines)
    kept, lengths = [], set()
    for line in lines:
        if line.lower().startswith(_LENGTH_LINE):
            length = line[len(_LENGTH_LINE) :].strip()
            if has_coding or length in lengths:
                continue
            lengths.add(length)
        kept.append(line)
    return b"\n".join(kept)
