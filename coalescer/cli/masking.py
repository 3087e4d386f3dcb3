"""Keeping secrets out of the calls that `explain` prints, since people paste those elsewhere."""

import json
import os
import re
from collections.abc import Collection
from urllib.parse import quote, unquote

from coalescer.config.settings import Target
from coalescer.schema import sections

MASK = "***"

_SECRET = (
    r"pass(?:word|wd|phrase)|pwd|secret|token|credentials?|authorization|signature|jwt|cookie"
    r"|(?:api|app|access|account|auth|license|private|secret|subscription)[-_]?key"
)
_SECRET_MEMBER = re.compile(rf'(?i)(?:{_SECRET}|"auth|"pass)"$')
# In a body these names are more often an id's.
_SECRET_PARAMETER = re.compile(rf"(?i)(?:{_SECRET}|key|^sig|^code|^auth|^pass)$")
_STRING = r'"(?:[^"\\]|\\.)*+"'
# It takes every string, so that the search never starts inside one.
_STRING_OR_MEMBER = re.compile(rf"({_STRING})(?:(\s*:\s*)({_STRING}))?")
_PARAMETER = re.compile(r"(?<=[?&])([^=&]*)=[^&]*")
_VARIABLE = re.compile(r"\$\{([\w.]+)")


def in_query(uri: str, also: Collection[str]) -> str:
    """Mask the parameters that are named like secrets, and those in `also`."""

    def masked(match: re.Match[str]) -> str:
        is_secret = match[1] in also or _SECRET_PARAMETER.search(unquote(match[1]))
        return f"{match[1]}={MASK}" if is_secret else match[0]

    return _PARAMETER.sub(masked, uri)


def in_json(text: str) -> str:
    """Mask the strings in members that are named like secrets."""

    def masked(match: re.Match[str]) -> str:
        is_secret = match[3] and _SECRET_MEMBER.search(match[1])
        return f'{match[1]}{match[2]}"{MASK}"' if is_secret else match[0]

    return _STRING_OR_MEMBER.sub(masked, text)


def from_environment(text: str, target: Target) -> str:
    """Mask all that the dialect's settings took from the environment, as `check` does."""
    names = _VARIABLE.findall(str(sections.show(target.options)))
    values = {os.environ.get(name, "").strip() for name in names} - {""}
    values |= {value.split()[1] for value in values if re.fullmatch(r"\w+ +/\S+", value)}  # a call
    spellings = {
        spelling
        for value in values
        for spelling in (value, quote(value, safe=""), json.dumps(value, ensure_ascii=False)[1:-1])
    }
    for spelling in sorted(spellings, key=len, reverse=True):
        text = text.replace(spelling, MASK)
    return text
