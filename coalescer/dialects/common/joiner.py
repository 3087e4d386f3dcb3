"""Sharing out the reply to a call that joins several callers' rows. Every join has these rules:

- There is exactly one result for each row.
- A caller whose result may be due to a neighbour's row gets no answer from the reply.
- The rest of the reply, its *frame*, goes to every caller, so it must be about none of them.
"""

import re
from collections.abc import Callable, Collection, Sequence

from coalescer.dialects.common import arrays
from coalescer.dialects.parts import ASK_DIRECTLY, BatchRequest, Decoded, Result
from coalescer.dialects.verdict import Cause, Verdict
from coalescer.errors import Outcome
from coalescer.messages import Headers, Response
from coalescer.wire import json_shape, json_text

PARTLY_FAILED = (206, 207)
_REMARKS = ("error", "errors", "warning", "warnings")
_MAX_LANES = 1024
_ONLY_NULLS = re.compile(rb"\[\s*+null(?:\s*+,\s*+null)*+\s*+\]")
_NAME = rb'(?:("[^"]*+")\s*+:\s*+)?'
_NULL = re.compile(_NAME + rb"\bnull\b")
_WHOLE_FLOAT = re.compile(_NAME + rb"(?<![\w.])-?[0-9]++(?:\.0++(?![0-9eE])|[.0-9]*+[eE]\+?[0-9])")
_BEYOND_EXACT_INTEGERS = re.compile(rb"(?<![\w.])[0-9]{16,}+\.0|[0-9][eE]\+?1[6-9]\b")
# In a write's reply, "ok" or "created" as a whole value is more likely the server's own word.
_SHORTEST_QUOTED_BY_A_WRITE = 8
_SMALLEST_QUOTED_NUMBER = 100_000


class WrongReply(Exception):
    """A successful reply is of no use to any caller. The message quotes none of the reply."""

    def decoded(self) -> Decoded:
        # A server may drop a bad row, or remark on it, and still say 200.
        return Decoded(rest=Verdict(Outcome.UNKNOWN, Cause.BAD_ITEM), complaint=str(self))


class Joiner:
    def __init__(self, advice: str = "") -> None:
        """`advice` tells the operator how to allow a frame that was held back."""
        self._advice = advice
        self._wrong_counts: dict[int, int] = {}  # by the lane's hash

    def check_count(self, batch: BatchRequest, count: int, place: str) -> None:
        """Raises WrongReply unless `count` results are one for each row."""
        rows, lane = batch.items, hash(batch.parts[0].lane)
        if count != rows:
            if len(self._wrong_counts) >= _MAX_LANES:
                self._wrong_counts.clear()
            self._wrong_counts[lane] = count
            raise WrongReply(f"{place} found {count} for {rows} items")
        # Reads go again in smaller calls, where a server that always gives three results would
        # seem right for three rows.
        if self._wrong_counts.get(lane) == count and batch.parts[0].is_read:
            raise WrongReply(f"{place} found {count}, as it did for another number of items")
        self._wrong_counts.pop(lane, None)

    def share_out(
        self,
        batch: BatchRequest,
        reply: Response,
        columns: Sequence[Sequence[bytes]],
        frame: bytes,
        answer: Callable[[int, slice, Headers], Result],
        doubtful: Collection[int] = (),
    ) -> Decoded:
        """`answer` makes a part's answer from its position, its rows and the reply's headers.

        Each column has a result for each row. `doubtful` are the rows that the dialect distrusts.
        """
        parts, headers = batch.parts, arrays.shared_headers(reply)
        decoded = Decoded(shared_headers=headers)
        if texts := self._texts_in(frame, batch):
            decoded.shared_texts[texts] = range(len(parts))
        if parts[0].is_read:  # a write cannot be asked again, so it keeps what it got
            doubtful = {*doubtful}.union(*map(_doubtful_rows, columns))
        end = 0
        for position, part in enumerate(parts):
            start, end = end, end + part.items
            if not (doubtful and any(row in doubtful for row in range(start, end))):
                decoded.results[position] = answer(position, slice(start, end), headers)
            elif part.is_read:
                decoded.results[position] = ASK_DIRECTLY
        return decoded

    def _texts_in(self, frame: bytes, batch: BatchRequest) -> bytes:
        """The frame's texts. Raises WrongReply if its form shows that it is about some row."""
        rows, is_read, texts = batch.items, batch.parts[0].is_read, []
        shortest = 3 if is_read else _SHORTEST_QUOTED_BY_A_WRITE
        for name, value in json_shape.walk(frame) if frame else ():
            found = ""
            is_margin = isinstance(value, float) and not value.is_integer()
            if name in _REMARKS and value and not is_margin:
                found = "an error or a warning"
            # Names of classes or columns are texts. A number may be a row's place.
            elif isinstance(value, list) and (len(value) == rows or {*map(type, value)} - {str}):
                found = "another array"
            if found:
                raise WrongReply(
                    f"beside the results is {found}, which may be about any caller's items"
                    + self._advice
                )
            if isinstance(value, str) and len(value) >= shortest:
                texts.append(value)
            elif is_read and isinstance(value, float) and value >= _SMALLEST_QUOTED_NUMBER:
                texts.append(f"{value:.0f}")
            elif isinstance(value, dict):
                texts += [name for name in value if len(name) >= _SHORTEST_QUOTED_BY_A_WRITE]
        return "\n".join(texts).encode(errors="replace")


def is_blank(result: bytes) -> bool:
    """Whether it has a null in place of a model's numbers, which is how JSON shows a NaN."""
    if b"null" not in result:
        return False
    return b'"' not in result or bool(_ONLY_NULLS.search(json_text.outside_strings(result)[0]))


def _doubtful_rows(column: Sequence[bytes]) -> set[int]:
    """Those that are blank, and those whose integers a neighbour may have turned into floats.

    pandas gives a column one type. So one null or fraction in it turns 7 into 7.0, and rounds an
    integer of more than 53 bits.
    """
    text = b",".join(column)
    with_a_null = {*_NULL.findall(text)} if b"null" in text else set()
    if not (with_a_null or _may_hold_a_rounded_integer(text)):
        return set()
    return {
        row
        for row, result in enumerate(column)
        if is_blank(result)
        or _BEYOND_EXACT_INTEGERS.search(json_text.outside_strings(result)[0])
        or (with_a_null and not with_a_null.isdisjoint(_WHOLE_FLOAT.findall(result)))
    }


def _may_hold_a_rounded_integer(text: bytes) -> bool:
    """A quick test, since a column may be a million numbers."""
    digits_alike = json_shape.with_digits_as_zero(text)
    return b"0" * 16 + b"." in digits_alike or b"e+1" in text or b"e1" in text
