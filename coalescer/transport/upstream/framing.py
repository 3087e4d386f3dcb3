"""Where an answer ends, among the bytes that come on its connection.

aiohttp parses each piece as a whole. Stray bytes behind an answer would cost the answer too.
"""

import math
import re

_BLANK_LINE = re.compile(rb"\n\r?\n")
_STATUS = re.compile(rb"\s*http/1\.[01] +([0-9]{3})")
_LENGTH = re.compile(rb"\ncontent-length:[ \t]*([0-9]{1,19})[ \t]*\r?\n")
_LONGEST_HEAD = 1 << 20


class Framing:
    """It only cuts. What it cannot make out is left whole, for aiohttp to judge."""

    __slots__ = ("_head", "_is_bodiless", "_left", "is_tainted", "status", "surplus")

    def __init__(self, method: str) -> None:
        self.status = 0  # of the latest head, which may be an interim one
        self.surplus = b""  # what the latest piece held behind the answer
        self.is_tainted = False  # stray bytes have come, or have been announced
        self._is_bodiless = method == "HEAD"
        self._head = b""
        self._left: float | None = None  # of the body, once the head has come

    def cut(self, data: bytes) -> list[bytes]:
        """The answer's share of `data`, in the pieces in which it is to be parsed."""
        pieces: list[bytes] = []
        start = 0
        while self._left is None:
            if (end := self._read_head(data, start)) is None:
                return [data]
            start = end
            if self._left == math.inf:  # a fault behind its last chunk must not lose the head
                pieces, data, start = [data[:end]], data[end:], 0
        size = len(data) - start
        if size > self._left:
            end = start + int(self._left)
            data, self.surplus, self.is_tainted = data[:end], data[end:], True
        self._left = max(self._left - size, 0)
        return [*pieces, data] if data else pieces

    def _read_head(self, data: bytes, start: int) -> int | None:
        """Where in `data` the head that begins or goes on at `start` ends."""
        earlier = len(self._head)
        text = self._head + data[start:]
        blank_line = _BLANK_LINE.search(text, max(earlier - 2, 0))
        if blank_line is None:
            self._head = text
            if len(text) > _LONGEST_HEAD:
                self._head, self._left = b"", math.inf
            return None
        self._head, head = b"", text[: blank_line.end()].lower()
        if status := _STATUS.match(head):
            self.status = int(status[1])
            self._left = self._body_length(head)
        elif head.strip():
            self._left = math.inf
        return start + blank_line.end() - earlier

    def _body_length(self, head: bytes) -> float | None:
        status, length = self.status, _LENGTH.search(head)
        if status < 200:
            return 0 if status == 101 else None
        is_chunked = b"\ntransfer-encoding" in head
        if status == 204:
            self.is_tainted = is_chunked or bool(length and int(length[1]))
        if self._is_bodiless or status in (204, 304):
            return 0
        return int(length[1]) if length and not is_chunked else math.inf
