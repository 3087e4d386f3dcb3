"""Whether text that all of a batch's callers would get repeats what one of them sent."""

import html
import re
from collections.abc import Iterable, Sequence
from urllib.parse import unquote

from coalescer.dialects.parts import Part

_STRING = re.compile(rb'"((?:[^"\\]++|\\.)*+)"')
_WORD = re.compile(r"\w[\w.-]+\w")
# A quotation inside a quotation has its backslashes doubled.
_ESCAPE = re.compile(r"\\++(?:u([0-9A-Fa-f]{4})|([bfnrt]))?")
_OPENING = 16  # characters; an error may cut its quotation short
_OPENING_AS_WRITTEN = 200  # bytes, which is room for that many escapes
_TELLING = 8  # a shorter text is often in a reply by chance


def repeats_a_word(reply: bytes, parts: Sequence[Part]) -> bool:
    """Whether the reply has a word that some of the callers sent, but not all."""
    said = {*_WORD.findall(_plain(reply))}
    return _differ(said.intersection(_WORD.findall(_plain(part.content))) for part in parts)


def repeats_a_text(reply: bytes, parts: Sequence[Part]) -> bool:
    """The same for the start of a JSON string, unless that is too short to tell."""
    said = _squeezed(reply)
    return _differ(
        {text for text in _openings(part.content) if len(text) >= _TELLING and text in said}
        for part in parts
    )


def quotes_an_element(reply: bytes, elements: bytes) -> bool:
    """Whether it quotes the start of any of these JSON strings, or of these lists of numbers.

    This is for prose, whose single words any error may have.
    """
    said = _squeezed(reply)
    openings = _openings(elements) or {_opening(elements[1:])}
    return any(
        text in said if len(text) >= _TELLING else any(mark + text in said for mark in "\"'[")
        for text in openings - {""}
    )


def _differ(found: Iterable[set[str]]) -> bool:
    return len({*map(frozenset, found)}) > 1


def _openings(json_text: bytes) -> set[str]:
    return {*map(_opening, {*_STRING.findall(json_text)})}


def _opening(text: bytes) -> str:
    return _squeezed(text[:_OPENING_AS_WRITTEN])[:_OPENING]


def _squeezed(text: bytes) -> str:
    return "".join(_plain(text).split())


def _plain(text: bytes) -> str:
    """With the escapes of URLs, HTML and JSON undone, since a server may choose any of them."""
    plain = _ESCAPE.sub(_unescape, html.unescape(unquote(text)))
    # JSON writes some characters as two escapes.
    return plain.encode("utf-16", "surrogatepass").decode("utf-16", "ignore")


def _unescape(escape: re.Match[str]) -> str:
    return chr(int(escape[1], 16)) if escape[1] else " " if escape[2] else ""
