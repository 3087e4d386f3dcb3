"""Changing the base URL of the links in a JSON answer, and no other byte."""

import itertools
import re

from coalescer.wire import json_text

# No match is longer: a key, two runs of spaces, an origin and a path of moderate length.
_LONGEST_MATCH = 4096
_COLON = rb"\s{0,64}:\s{0,64}"
# OData's own names, which data cannot have. Version 4.01 may leave out `odata.`.
_ANNOTATION = (
    rb'(?:@(?:odata\.)?|"odata\.)'
    rb"(?:next|delta|read|edit|mediaRead|mediaEdit|navigation|association)Link"
    rb'|"(?:__next|__delta|media_src|edit_media|__deferred"' + _COLON + rb'\{\s{0,64}"uri)'
)
_BARE_KEY = rb'"(?P<bare>[nN]extLink|nextPageLink|resourceLocation)'
# Every key above holds one of these.
_MARKS = (b'Link"', b'"__', b'ceLocation"', b'"media_src"', b'"edit_media"')
_LONGEST_KEY = 64
_PROPERTIES = rb'|"(?P<properties>properties)"' + _COLON + rb"\{"
_NOT_A_BRACE = bytes(set(range(256)) - set(b"{}"))
_DEPTH_CHANGE = {ord("{"): 1, ord("}"): -1}
_CAPITAL_L, _UNDERSCORE = b"L_"


def json_url_pattern(origin_pattern: str, path: str) -> bytes:
    """Matches a base URL at the start of a JSON string, whether or not `/` is escaped."""
    return (origin_pattern + re.escape(path).replace("/", r"\\?/") + r'(?=\\?/|[?"])').encode()


def link_pattern(base_url_pattern: bytes, *, in_properties: bool = False) -> re.Pattern[bytes]:
    link = rb'(?:%b|%b)"%b"(?P<base>%b)' % (_ANNOTATION, _BARE_KEY, _COLON, base_url_pattern)
    return re.compile(link + _PROPERTIES if in_properties else link)


def may_hold_links(body: bytes) -> bool:
    # One byte is found many times faster than several, so a rare one is looked for first. For
    # several, `in` would cost an exception, as it first takes its operand for an integer.
    if _CAPITAL_L in body and (body.find(b'Link"') >= 0 or body.find(b'ceLocation"') >= 0):
        return True
    return _UNDERSCORE in body and body.find(b'"__') >= 0


class LinkRewriter:
    """Rewrites the links of a JSON text that is fed to it in pieces.

    A bare name such as `nextLink` counts only in the outermost object and, if the pattern asks
    for that, in its `properties`. Anywhere else it is somebody's data.
    """

    def __init__(self, pattern: re.Pattern[bytes], new_base: bytes) -> None:
        self.changed = False
        self._pattern = pattern
        self._new_base = new_base
        self._held = b""
        self._depth = 0
        self._in_string = False
        self._in_properties = False

    def feed(self, data: bytes, *, last: bool = False) -> bytes:
        text = self._held + data
        # A match holds no closing brace, so it cannot straddle one.
        safe = len(text) if last else max(text.rfind(b"}") + 1, len(text) - _LONGEST_MATCH)
        pieces, copied, tracked = [], 0, 0
        for match in self._pattern.finditer(text, *self._span_to_search(text)):
            if match.start() >= safe:
                break
            safe = max(safe, match.end())
            opens_properties = match["base"] is None
            if opens_properties or match["bare"]:
                self._track(text[tracked : match.start() + 1])
                tracked = match.start() + 1
                is_key = self._in_string and not _is_escaped(text, match.start())
                if opens_properties:
                    self._in_properties |= is_key and self._depth == 1
                    continue
                if not is_key or self._depth != 1 + self._in_properties:
                    continue
            pieces += [text[copied : match.start("base")], self._new_base]
            copied, self.changed = match.end(), True
        if not last:
            safe += _is_escaped(text, safe)  # an escape must not be parted from its backslash
            self._track(text[tracked:safe])
        pieces.append(text[copied:safe])
        self._held = text[safe:]
        return b"".join(pieces)

    def _span_to_search(self, text: bytes) -> tuple[int, int]:
        """A page's link is at one of its ends, and the pattern is slow to pass over the rest."""
        if "properties" in self._pattern.groupindex:
            return 0, len(text)
        marks = [at for mark in _MARKS if (at := text.find(mark)) >= 0]
        if not marks:
            return 0, 0
        return max(min(marks) - _LONGEST_KEY, 0), max(map(text.rfind, _MARKS)) + _LONGEST_MATCH

    def _track(self, text: bytes) -> None:
        structure, self._in_string = json_text.outside_strings(text, self._in_string)
        if self._in_properties:
            changes = map(_DEPTH_CHANGE.__getitem__, structure.translate(None, _NOT_A_BRACE))
            self._in_properties = 1 - self._depth not in itertools.accumulate(changes)
        self._depth += structure.count(b"{") - structure.count(b"}")


def _is_escaped(text: bytes, position: int) -> bool:
    start = position
    while start and text[start - 1] == 0x5C:
        start -= 1
    return bool((position - start) % 2)
