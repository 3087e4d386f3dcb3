"""Calls as the config writes them, such as `GET /users/{id}`: matching them and filling them in."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote, unquote

METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE")
PARAMETER = r"[\w.~$%\[\]-]+"

_LITERAL = r"[\w.~!$&'()*+,;=:@%-]*"
# One variable at most, so that there is only one way to read a segment.
_SEGMENT = re.compile(rf"({_LITERAL})(?:\{{([A-Za-z_]\w*)\}}({_LITERAL}))?", re.ASCII)
_PAIR = re.compile(rf"({PARAMETER})=(?:\{{([A-Za-z_]\w*)\}}|([^&#{{}}\x00- \x7f]*))", re.ASCII)
_PLAIN = re.compile(r"[\w~-][\w.~-]*", re.ASCII)
# Some servers read `+` as a space and `;` as the start of a parameter, and others do not.
_AMBIGUOUS = re.compile(r"[+;]|%(?![0-9A-Fa-f]{2})")
_UNSAFE_VALUE = re.compile(r"[/\\\x00-\x1f\x7f]|\A\.{0,2}\Z|\A\s|\s\Z")


class ValuePattern(NamedTuple):
    """A path segment or a parameter's value: fixed text, perhaps around one variable."""

    before: str
    variable: str = ""
    after: str = ""

    def fill(self, values: Mapping[str, str]) -> str:
        return self.before + (escape(values[self.variable]) if self.variable else "") + self.after

    def pattern(self) -> str:
        middle = f"(?P<{self.variable}>[^/]+)" if self.variable else ""
        return re.escape(self.before) + middle + re.escape(self.after)

    def overlaps(self, other: "ValuePattern") -> bool:
        if not (self.variable and other.variable):
            fixed, free = (other, self) if self.variable else (self, other)
            return re.fullmatch(free.pattern(), fixed.before) is not None
        starts = self.before.startswith(other.before) or other.before.startswith(self.before)
        return starts and (self.after.endswith(other.after) or other.after.endswith(self.after))


@dataclass(frozen=True)
class Route:
    text: str  # as written, so that what came from the environment is not printed
    method: str
    segments: tuple[ValuePattern, ...]
    parameters: dict[str, ValuePattern]

    @classmethod
    def parse(cls, text: str) -> "Route":
        method, target = text.split()
        path, _, query = target.partition("?")
        if method.upper() not in METHODS or path[:1] != "/" or "//" in path or not text.isascii():
            raise ValueError
        segments = tuple(
            ValuePattern(*_groups(_SEGMENT, segment)) for segment in path.split("/")[1:]
        )
        pairs = [_groups(_PAIR, pair) for pair in query.split("&") if pair]
        parameters = {name: ValuePattern(fixed, variable) for name, variable, fixed in pairs}
        if len(parameters) < len(pairs) or {ValuePattern("."), ValuePattern("..")} & {*segments}:
            raise ValueError
        return cls(text, method.upper(), segments, parameters)

    def __str__(self) -> str:
        return self.text

    @property
    def variables(self) -> list[str]:
        patterns = (*self.segments, *self.parameters.values())
        return [pattern.variable for pattern in patterns if pattern.variable]

    def path_pattern(self, base_path: str) -> re.Pattern[str]:
        path = "".join(f"/{segment.pattern()}" for segment in self.segments)
        return re.compile(re.escape(base_path) + path)

    def read_query(self, pairs: list[str]) -> tuple[dict[str, str], list[str]] | None:
        """The variables in a request's parameters, and the parameters that this does not name.

        None if one that it names is missing, repeated or different.
        """
        values, seen, others = {}, set(), []
        for pair in pairs:
            name, _, value = pair.partition("=")
            pattern = self.parameters.get(name)
            if pattern is None:
                others.append(pair)
                continue
            if name in seen or not (pattern.variable or value == pattern.before):
                return None
            seen.add(name)
            if pattern.variable:
                values[pattern.variable] = value
        return (values, others) if len(seen) == len(self.parameters) else None

    def path(self, values: Mapping[str, str]) -> str:
        return "".join([f"/{segment.fill(values)}" for segment in self.segments])

    def query(self, values: Mapping[str, str]) -> list[str]:
        return [f"{name}={pattern.fill(values)}" for name, pattern in self.parameters.items()]

    def shares_a_path_with(self, other: "Route") -> bool:
        return (
            self.method == other.method
            and len(self.segments) == len(other.segments)
            and all(map(ValuePattern.overlaps, self.segments, other.segments))
        )

    def allows_parameters_of(self, other: "Route", copied: Collection[str]) -> bool:
        """Whether a request for this route can have the parameters that `other` needs."""
        return all(
            pattern.overlaps(self.parameters[name]) if name in self.parameters else name in copied
            for name, pattern in other.parameters.items()
        )


def decode(values: Mapping[str, str]) -> dict[str, str] | None:
    """The variables' text. None if a server might read one otherwise, here or in its new place."""
    decoded = dict(values)
    for name, value in values.items():
        if _PLAIN.fullmatch(value):
            continue
        try:
            decoded[name] = unquote(value, errors="strict")
        except UnicodeError:
            return None
        if _AMBIGUOUS.search(value) or _UNSAFE_VALUE.search(decoded[name]):
            return None
    return decoded


def escape(value: str) -> str:
    return value if _PLAIN.fullmatch(value) else quote(value, safe="")


def _groups(pattern: re.Pattern[str], text: str) -> tuple[str, ...]:
    match = pattern.fullmatch(text)
    if match is None:
        raise ValueError
    return match.groups("")
