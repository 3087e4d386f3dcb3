"""Keeping secrets out of the calls that `explain` prints, since people paste those elsewhere."""

import json
import os
import re
from collections.abc import Iterator
from urllib.parse import quote, unquote, unquote_plus

from coalescer.config.settings import Target
from coalescer.messages import Request
from coalescer.schema import sections

MASK = "***"

_SECRET = (
    r"pass(?:word|wd|phrase)|pwd|secret|token|credentials?|authorization|signature|jwt|cookie"
    r"|(?:api|app|access|account|auth|license|private|secret|subscription)[-_]?key"
)
_SECRET_MEMBER = re.compile(rf'(?i)(?:{_SECRET}|"auth|"pass)"$')
# In a body these names are more often an id's.
_SECRET_PARAMETER = re.compile(rf"(?i)(?:{_SECRET}|key|^sig|^code|^auth|^pass)$")
_SURELY_SECRET = re.compile(rf"(?i)(?:{_SECRET})$")
# It takes every string, so that the search never starts inside one.
_STRING_OR_NAME = re.compile(r'("(?:[^"\\]|\\.)*+")(\s*:\s*)?')
_PARAMETER = re.compile(r"(?<=[?&])([^=&]*)=[^&]*")
_WRITTEN_PARAMETER = re.compile(r"(?<=[?&])[^&\s']+")
_VARIABLE = re.compile(r"\$\{([\w.]+)")


class Masker:
    """Hides what the config took from the environment, and what looks secret in one request."""

    def __init__(self, target: Target, request: Request) -> None:
        written = str(sections.show(target.options))
        fixed = _WRITTEN_PARAMETER.findall(written)
        pairs = request.query.split("&")
        self._copied = {pair.partition("=")[0] for pair in pairs if pair not in fixed}
        self._spellings = {
            spelling
            for value in (*_from_environment(written), *_secrets_in(request))
            for spelling in (value, quote(value, safe=""), _as_in_json(value))
        } - {""}

    def text(self, text: str) -> str:
        for spelling in sorted(self._spellings, key=len, reverse=True):
            text = text.replace(spelling, MASK)
        return text

    def uri(self, uri: str) -> str:
        """Also masks the parameters that are named like secrets, or copied from the request."""

        def masked(match: re.Match[str]) -> str:
            is_secret = match[1] in self._copied or _SECRET_PARAMETER.search(unquote(match[1]))
            return f"{match[1]}={MASK}" if is_secret else match[0]

        return _PARAMETER.sub(masked, self.text(uri))

    def body(self, body: bytes) -> str:
        """Also masks the JSON members that are named like secrets."""
        text, kept, at = body.decode(errors="replace"), [], 0
        for start, end, _ in _secret_members(text):
            kept.append(text[at:start])
            at = end
        return self.text(f'"{MASK}"'.join([*kept, text[at:]]))


def _from_environment(written: str) -> set[str]:
    values = {os.environ.get(name, "").strip() for name in _VARIABLE.findall(written)}
    calls = {value for value in values if re.fullmatch(r"\w+ +/\S+", value)}
    return values | {call.split()[1] for call in calls}


def _secrets_in(request: Request) -> Iterator[str]:
    """A template may move these to a place whose name says nothing."""
    for name, _, value in (pair.partition("=") for pair in request.query.split("&")):
        if _SURELY_SECRET.search(unquote(name)):
            yield from (value, unquote(value), unquote_plus(value))
    members = _secret_members(request.body.decode(errors="replace"))
    yield from (value for _, _, value in members if isinstance(value, str))


def _secret_members(text: str) -> Iterator[tuple[int, int, object]]:
    """The start, the end and the value of each member that is named like a secret."""
    at = 0
    while match := _STRING_OR_NAME.search(text, at):
        at = match.end()
        if match[2] and _SECRET_MEMBER.search(match[1]):
            try:
                value, at = json.JSONDecoder().raw_decode(text, at)
            except (ValueError, RecursionError):
                value, at = None, len(text)
            yield match.end(), at, value


def _as_in_json(value: str) -> str:
    return json.dumps(value, ensure_ascii=False)[1:-1]
