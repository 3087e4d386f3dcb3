"""The one check that a text for several callers repeats nothing that only some of them sent."""

import functools
import html
import re
from collections.abc import Sequence
from urllib.parse import unquote

from coalescer.dialects.parts import Part
from coalescer.messages import Header, to_bytes

_STRING = re.compile(rb'"((?:[^"\\]++|\\.)*+)"(\s*+:)?')
_FIRST_NUMBERS = re.compile(rb"\[\s*+-?[0-9][^\[\]]{0,60}")
_URL_VALUE = re.compile(r"(?<=[/=(',])[^/?&=(),']+")
# Members that any error has. A caller may well send the same words as values.
_USUAL_NAME = re.compile(rb'(?i)"(?:errors?|message|details?|code|status|type|title|data|id)"\s*:')
# What could come from the middle of a caller's text: a word with a digit, or a run of words.
_FRAGMENT = re.compile(r"(?<![\w.-])(?=[\w.-]*[0-9])(?![0-9]{1,3}(?![\w.-]))[\w.-]{2,}\w")
_PHRASE = re.compile(r"\b\w[\w ]{23,40}?\b")
# A quotation inside a quotation has its backslashes doubled.
_ESCAPE = re.compile(r"\\++(?:u([0-9A-Fa-f]{4})|([bfnrt]))?")
_OF_THE_SERVER = frozenset({"date", "server", "content-type", "cache-control", "vary", "via"})
_OPENINGS = (12, 16, 32, 64, 128)  # characters; an error may cut its quotation short
_SHORTEST_OPENING, _SHORTEST_WORD = 8, 3  # a shorter text is often in a reply by chance
# These bound the work. A longer text is shown to nobody.
_LONGEST_TEXT, _LONGEST_VALUE, _MAX_FRAGMENTS = 65_536, 800, 32


def not_allowed_to_see(text: bytes, parts: Sequence[Part]) -> set[int]:
    """The positions of the parts whose callers would find something of a neighbour's in `text`."""
    if len(text) > _LONGEST_TEXT:
        return {*range(len(parts))}
    if not text:
        return set()
    said = _plain(_USUAL_NAME.sub(b"", text))
    quotations_of = functools.cache(functools.partial(_quotations, said, _squeezed(said)))
    fragments = [*dict.fromkeys(_FRAGMENT.findall(said) + _PHRASE.findall(said))][:_MAX_FRAGMENTS]
    quoted = [
        {
            *(each for value in _values_of(part) for each in quotations_of(value)),
            *(each for each in fragments if _holds(part.content, to_bytes(each))),
        }
        for part in parts
    ]
    everything = set().union(*quoted)
    return {position for position, own in enumerate(quoted) if own != everything}


def headers_that_quote(headers: Sequence[Header], parts: Sequence[Part]) -> set[str]:
    """Their names, in lower case. A counter is let pass, as it equals some number now and then."""
    texts = [
        (name.lower(), to_bytes(value))
        for name, value in headers
        if name.lower() not in _OF_THE_SERVER and value.strip("0123456789.ms")
    ]
    if not not_allowed_to_see(b"\n".join([text for _, text in texts]), parts):
        return set()
    return {name for name, text in texts if not_allowed_to_see(text, parts)}


def _values_of(part: Part) -> list[bytes]:
    body = part.request.body
    values = [text for text, is_name in _STRING.findall(body) if not is_name]
    if numbers := _FIRST_NUMBERS.search(body):
        values.append(numbers[0])
    return [*values, *map(to_bytes, _URL_VALUE.findall(part.request.uri))]


def _quotations(said: str, squeezed_said: str, value: bytes) -> Sequence[str]:
    """The openings of one value that the text has. A short value counts only as a whole word."""
    text = _plain(value[:_LONGEST_VALUE]).strip()
    squeezed = _squeezed(text)
    if not squeezed or squeezed[: _OPENINGS[0]] not in squeezed_said:
        return ()
    if len(squeezed) >= _SHORTEST_OPENING or squeezed[0] == "[":
        return [squeezed[:size] for size in _OPENINGS if squeezed[:size] in squeezed_said]
    form = r"(?i)(?<!\w){}(?!\w)" if len(squeezed) >= _SHORTEST_WORD else "(?i)[\"']{}[\"']"
    return [squeezed] if re.search(form.format(re.escape(text)), said) else ()


def _holds(content: bytes, fragment: bytes) -> bool:
    """As a whole number, so that 1000 is not found in 0.41000."""
    whole = rb"%b(?![0-9])(?<![0-9.].{%d})"
    return fragment in content and bool(
        re.search(whole % (re.escape(fragment), len(fragment)), content)
    )


def _squeezed(text: str) -> str:
    return "".join(text.split()).casefold()


def _plain(text: bytes) -> str:
    """With the escapes of URLs, HTML and JSON undone, since a server may choose any of them."""
    plain = _ESCAPE.sub(_unescape, html.unescape(unquote(text)))
    # JSON writes some characters as two escapes.
    return (
        plain
        if plain.isascii()
        else plain.encode("utf-16", "surrogatepass").decode("utf-16", "ignore")
    )


def _unescape(escape: re.Match[str]) -> str:
    return chr(int(escape[1], 16)) if escape[1] else " " if escape[2] else ""
