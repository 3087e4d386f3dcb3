"""The kinds of value that a setting can have: how each is written, read and shown."""

import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Annotated, Any, NamedTuple

_QUANTITY = re.compile(r"([0-9]{1,15}(?:\.[0-9]+)?)\s*([a-z%]*)")
_SECONDS = {"h": 3600.0, "m": 60.0, "s": 1.0, "ms": 0.001}
_BYTES = {"GiB": 2**30, "GB": 10**9, "MiB": 2**20, "MB": 10**6, "KiB": 2**10, "KB": 10**3, "B": 1}
_SWITCH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


class Unquoted(str):
    """The text of a scalar that YAML would have read as a number, a switch or a date."""


class ValueType(NamedTuple):
    """How one value is read and shown. `parse` raises ValueError or KeyError on a bad one."""

    expected: str
    parse: Callable[[str], Any]
    show: Callable[[Any], object] = lambda value: value
    secret: bool = False  # never quoted in an error
    many: bool = False  # a list of such values
    options: tuple[str, ...] = ()
    hint: Callable[[str], str] = lambda text: ""  # for a bad value, before a guess from `options`
    # In place of `parse`, for a value with a structure: takes the YAML value and its key.
    read: Callable[[object, str], Any] | None = None


class Rate(NamedTuple):
    calls: int
    seconds: float

    def __str__(self) -> str:
        unit = next((u for u in ("h", "m") if self.seconds % _SECONDS[u] == 0), None)
        period = f"{self.seconds / _SECONDS[unit]:.0f}{unit}" if unit else None
        return f"{self.calls}/{period or show_seconds(self.seconds)}"


def _quantity(text: str, units: Mapping[str, float]) -> float:
    match = _QUANTITY.fullmatch(text.lower())
    if match is None:
        raise ValueError
    return float(match[1]) * {name.lower(): size for name, size in units.items()}[match[2]]


def _parse_seconds(text: str) -> float:
    return 0.0 if text == "0" else _quantity(text, _SECONDS)


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError
    return value


def _whole(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise ValueError
    return int(text)


def _parse_rate(text: str) -> Rate | None:
    if text.lower() == "none":
        return None
    calls, _, period = (piece.strip() for piece in text.partition("/"))
    seconds = _SECONDS.get(period.lower()) or _parse_seconds(period)
    return Rate(int(_positive(_whole(calls))), _positive(seconds))


def _parse_share(text: str) -> float:
    share = 0.0 if text == "0" else _quantity(text, {"%": 0.01})
    if share > 1:
        raise ValueError
    return share


def _show_number(number: float) -> str:
    """With no exponent, which could not be read back."""
    return format(Decimal(f"{number:.6g}" if number < 1000 else f"{number:.15g}"), "f")


def show_seconds(seconds: float) -> str:
    return f"{_show_number(seconds * 1000)}ms" if 0 < seconds < 1 else f"{_show_number(seconds)}s"


def show_bytes(count: int) -> str:
    return next(f"{count // size}{unit}" for unit, size in _BYTES.items() if count % size == 0)


def matching(pattern: str, expected: str) -> ValueType:
    def parse(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError
        return text

    return ValueType(expected, parse)


def choice(*options: str) -> ValueType:
    spelled = {option: option for option in options}
    return ValueType(
        "one of " + ", ".join(options),
        lambda text: spelled[text.lower().replace("_", "-")],
        options=options,
    )


_DURATION = "a duration with a unit, such as 10ms, 30s or 2m"
SIZE = ValueType(
    "a size above zero, such as 64KiB or 4MB",
    lambda text: _positive(int(_quantity(text, {"": 1, **_BYTES}))),
    show_bytes,
)
COUNT = ValueType("a whole number, 1 or more", lambda text: _positive(_whole(text)))

DURATION = ValueType(
    f"{_DURATION}, above zero", lambda t: _positive(_parse_seconds(t)), show_seconds
)
RATE = ValueType(
    "CALLS/PERIOD with both above zero, such as 6000/5m or 20/1s, or `none`", _parse_rate, str
)

Percentage = Annotated[
    float,
    ValueType(
        "a share from 0% to 100% with its % sign, such as 1%",
        _parse_share,
        lambda s: _show_number(s * 100) + "%",
    ),
]
Delay = Annotated[float, ValueType(_DURATION, _parse_seconds, show_seconds)]
Duration = Annotated[float, DURATION]
Size = Annotated[int, SIZE]
Count = Annotated[int, COUNT]
Whole = Annotated[int, ValueType("a whole number, 0 or more", _whole)]
Switch = Annotated[bool, ValueType("true or false", lambda text: _SWITCH[text.lower()])]
