"""The one check that a text for several callers repeats nothing that only some of them sent.

It looks both ways. The text may hold the start of a caller's value, or all of a short one. And a
caller's part may hold a telling piece of the text, such as an account number or a run of words.
"""

import functools
import html
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from coalescer.dialects.parts import Part
from coalescer.messages import Header, to_bytes
from coalescer.wire import json_text

_FIRST_NUMBERS = re.compile(rb"\[\s*+-?[0-9][^\[\]]{0,60}")
_URL_VALUE = re.compile(r"(?<=[/=(',])[^/?&=(),']+")
# A word with a digit or an @ in it, unless it is a small number; or 24 characters of prose.
_TELLING_WORD = re.compile(r"(?<![\w.@-])(?=[\w.-]*[0-9@])(?![0-9]{1,3}(?![\w.@-]))[\w.@-]{2,}\w")
_PHRASE = re.compile(r"\b\w[\w ]{23,40}?\b")
# The server's own clock, the start of any URL, and what no character's number could be.
_IGNORED = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9:.]{5,}|https?://|&#[0-9]{9,}")
# A quotation inside a quotation has its backslashes doubled.
_ESCAPE = re.compile(r"\\++(?:u([0-9A-Fa-f]{4})|([bfnrt]))?")
# Any reply may have these, whatever was sent.
_USUAL_WORDS = re.compile(
    r"errors?|message|details?|code|status|type|title|data|list|api|rate|limit|quota|token|too|many"
    r"|request|retry|and|the|for|not|all|true|false|none|null|done|created|updated|success|failed"
)
_USUAL_HEADERS = re.compile(
    r"date|server|content-type|cache-control|vary|via|access-control-.*|ce-.*"
    r"|.*-(?:policy|options|security)|.*(?:request-?id|correlation|trace|retry-after|ratelimit).*"
)
_OPENINGS = (12, 16, 32, 64, 128)  # characters; an error may cut its quotation short
_ENDING = 24
_SHORTEST_OPENING, _SHORTEST_WORD = 8, 3  # a shorter text is often in a reply by chance
# These bound the work. A longer text is shown to nobody.
_LONGEST_TEXT, _LONGEST_VALUE, _MAX_PIECES = 65_536, 800, 32


class QuotationCheck:
    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._everyone = frozenset(range(len(parts)))

    def withheld_from(self, text: bytes) -> set[int]:
        """The positions of the parts whose callers would find a neighbour's data in `text`."""
        if len(text) > _LONGEST_TEXT:
            return {*self._everyone}
        senders: defaultdict[str, set[int]] = defaultdict(set)
        if said := _plain(text):
            squeezed = _squeezed(said)
            for value, positions in self._senders_by_value.items():
                for quotation in _quotations(value, said, squeezed):
                    senders[quotation] |= positions
        pieces = [*dict.fromkeys(_TELLING_WORD.findall(said) + _PHRASE.findall(said))]
        for piece in pieces[:_MAX_PIECES]:
            if positions := self._holders_of(to_bytes(piece)):
                senders[piece] |= positions
        return {position for each in senders.values() for position in self._everyone - each}

    def quoting_headers(self, headers: Sequence[Header]) -> set[str]:
        """Their names, in lower case. A counter may equal some caller's number, and is let pass."""
        return {
            name.lower()
            for name, value in headers
            if value.strip("0123456789.ms")
            and not _USUAL_HEADERS.fullmatch(name.lower())
            and self.withheld_from(to_bytes(value))
        }

    @functools.cached_property
    def _senders_by_value(self) -> dict[tuple[str, str], set[int]]:
        """For each value that not all sent: its plain text, and the same squeezed."""
        as_written: defaultdict[bytes, set[int]] = defaultdict(set)
        for position, part in enumerate(self._parts):
            for value in _values_of(part):
                as_written[value].add(position)
        senders: defaultdict[tuple[str, str], set[int]] = defaultdict(set)
        for value, positions in as_written.items():
            if len(positions) < len(self._parts):
                is_long = len(value) > 2 * _LONGEST_VALUE
                text = _plain(
                    value[:_LONGEST_VALUE] + value[-_LONGEST_VALUE:] if is_long else value
                )
                senders[text.strip(), _squeezed(text)] |= positions
        return senders

    def _holders_of(self, piece: bytes) -> set[int]:
        """As a whole number, so that 1000 is not found in 0.41000."""
        whole = rb"%b(?![0-9])(?<![0-9.].{%d})" % (re.escape(piece), len(piece))
        contents = enumerate([part.content for part in self._parts])
        return {at for at, content in contents if piece in content and re.search(whole, content)}


def _values_of(part: Part) -> Iterator[bytes]:
    request = part.request
    yield from json_text.string_values(request.body)
    yield from map(to_bytes, _URL_VALUE.findall(request.uri))
    if numbers := _FIRST_NUMBERS.search(request.body):
        yield numbers[0]


def _quotations(value: tuple[str, str], said: str, squeezed_said: str) -> Sequence[str]:
    """The pieces of one value that the text has. A short value counts only as a whole word."""
    text, squeezed = value
    if not squeezed or squeezed[: _OPENINGS[0]] not in squeezed_said:
        return ()
    if len(squeezed) >= _SHORTEST_OPENING or squeezed[0] == "[":
        pieces = (*(squeezed[:size] for size in _OPENINGS), squeezed[-_ENDING:])
        return [piece for piece in pieces if piece in squeezed_said]
    form = r"(?i)(?<!\w){}(?!\w)" if len(squeezed) >= _SHORTEST_WORD else "(?i)[\"']{}[\"']"
    is_quoted = not _USUAL_WORDS.fullmatch(squeezed) and re.search(
        form.format(re.escape(text)), said
    )
    return [squeezed] if is_quoted else ()


def _squeezed(text: str) -> str:
    return "".join(text.split()).casefold()


def _plain(text: bytes) -> str:
    """With the escapes of URLs, HTML and JSON undone, since a server may choose any of them."""
    plain = _ESCAPE.sub(_unescape, html.unescape(_IGNORED.sub("", unquote(text))))
    if plain.isascii():
        return plain
    # JSON writes some characters as two escapes.
    return plain.encode("utf-16", "surrogatepass").decode("utf-16", "ignore")


def _unescape(escape: re.Match[str]) -> str:
    return chr(int(escape[1], 16)) if escape[1] else " " if escape[2] else ""
