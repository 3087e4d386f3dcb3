"""Reading YAML values into typed, frozen dataclasses, with errors that name the key.

A setting is a dataclass field annotated with its `ValueType`, or a nested dataclass. This lies
below the dialects because each of them declares its own settings.
"""

import dataclasses
import difflib
import os
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar, get_args, get_origin

from coalescer.errors import ConfigError
from coalescer.schema.values import ValueType

T = TypeVar("T")

CURLY_QUOTE = re.compile("[\u2018-\u201f\u00ab\u00bb]")
USE_STRAIGHT_QUOTES = 'curly quotes are not quotes in YAML; use straight ones (") or none'

_REFERENCE = re.compile(r"\$(\$?)\{((?:\$\{[^}]*\}|[^}])*)\}")
_OPTIONAL = re.compile(r"\$\{(\w+):-\}")
_VARIABLE = re.compile(r"[\w.]*")


def fail(key: str, message: str) -> ConfigError:
    return ConfigError(f"{key}: {message}" if key else message)


def suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def mapping(value: object, key: str) -> dict[str, object]:
    if value is None:
        return {}
    if not isinstance(value, dict):
        raise fail(key, f"expected keys and values, but found {_describe(value)}")
    return {str(name): item for name, item in value.items()}


def reject_unknown(values: Mapping[str, object], known: list[str], key: str) -> None:
    for name in values:
        if name not in known:
            if CURLY_QUOTE.match(name):
                raise fail(join(key, name.partition(":")[0]), USE_STRAIGHT_QUOTES)
            hint = suggestion(name, known) or f" Expected one of {', '.join(known)}."
            # A forgotten space after the colon makes a value, perhaps a secret, part of the key.
            shown, colon, _ = name.partition(":")
            if colon:
                hint = " Put a space after the colon."
            raise fail(join(key, shown), f"unknown key.{hint}")


def names(section: type) -> list[str]:
    return [field.name for field in dataclasses.fields(section) if _reader(field.type)]


def subsections(section: type) -> dict[str, type]:
    """The settings of `section` that hold further settings."""
    readers = {field.name: _reader(field.type) for field in dataclasses.fields(section)}
    return {name: reader for name, reader in readers.items() if isinstance(reader, type)}


def read(section: type[T], value: object, key: str, **given: Any) -> T:
    """Build `section` from a YAML mapping. `given` holds defaults, and what YAML cannot set."""
    values = mapping(value, key)
    reject_unknown(values, names(section), key)
    for field in dataclasses.fields(section):  # type: ignore[arg-type]
        reader, where = _reader(field.type), join(key, field.name)
        if values.get(field.name) is None or _is_absent_secret(reader, values[field.name]):
            required = field.default is field.default_factory is dataclasses.MISSING
            if required and field.name not in given and isinstance(reader, ValueType):
                raise fail(where, f"missing; expected {reader.expected}")
        elif isinstance(reader, ValueType):
            given[field.name] = read_value(reader, values[field.name], where)
        elif reader is not None:
            defaults = vars(given[field.name]) if given.get(field.name) else {}
            given[field.name] = read(reader, values[field.name], where, **defaults)
    return section(**given)


def read_value(kind: ValueType, value: object, key: str) -> Any:
    if kind.many:
        items = value if isinstance(value, list) else [value]
        single = kind._replace(many=False)
        return tuple(read_value(single, item, f"{key}[{i}]") for i, item in enumerate(items))
    if kind.read:
        return kind.read(value, key)
    if not isinstance(value, str):
        raise fail(key, f"expected {kind.expected}, but found {_describe(value)}")
    if CURLY_QUOTE.match(value) and CURLY_QUOTE.match(value[-1]):
        raise fail(key, USE_STRAIGHT_QUOTES)
    text = _expand(value, key).strip()
    try:
        return kind.parse(text)
    except (ValueError, KeyError):
        # As written, so that what came from the environment is not printed.
        found = "" if kind.secret else f", but found {value!r}"
        hint = kind.hint(text) or suggestion(text, kind.options)
        if CURLY_QUOTE.search(text):
            hint = f" Note that {USE_STRAIGHT_QUOTES}."
        raise fail(key, f"expected {kind.expected}{found}.{hint}") from None


def show(section: object) -> dict[str, object]:
    """The settings as YAML values, with secrets masked and unset ones left out."""
    shown: dict[str, object] = {}
    for field in dataclasses.fields(section):  # type: ignore[arg-type]
        reader, value = _reader(field.type), getattr(section, field.name)
        # An empty list is a choice where leaving the setting out means something else.
        if reader is None or value in (None, "") or (value == () and field.default is not None):
            continue
        if not isinstance(reader, ValueType):
            shown[field.name] = show(value)
        else:
            shown[field.name] = [*map(reader.show, value)] if reader.many else reader.show(value)
    return shown


def join(key: str, name: str) -> str:
    return f"{key}.{name}" if key else name


def _reader(annotation: Any) -> ValueType | type | None:
    if get_origin(annotation) is Annotated:
        kind: ValueType = get_args(annotation)[1]
        return kind
    candidates = (annotation, *get_args(annotation)) if get_origin(annotation) is not dict else ()
    return next(
        (c for c in candidates if isinstance(c, type) and dataclasses.is_dataclass(c)), None
    )


def _is_absent_secret(reader: ValueType | type | None, value: object) -> bool:
    """Whether it is written `${NAME:-}`, with nothing in NAME. No secret can be empty."""
    optional = _OPTIONAL.fullmatch(value) if isinstance(value, str) else None
    is_secret = isinstance(reader, ValueType) and reader.secret and not reader.many
    return bool(is_secret and optional and not os.environ.get(optional[1]))


def _expand(text: str, key: str) -> str:
    def replace(match: re.Match[str]) -> str:
        if match[1]:
            return match[0][1:]
        name, has_default, default = match[2].partition(":-")
        if default.count("${") > default.count("}"):
            raise fail(key, "defaults nest only once, as in ${A:-${B:-text}}")
        if has_default:
            return os.environ.get(name) or _expand(default, key)
        if name in os.environ:
            return os.environ[name]
        if not _VARIABLE.fullmatch(name):
            # Not quoted: what follows the name may be a default, and that a secret.
            raise fail(key, "names no variable that is set; write ${NAME} or ${NAME:-default}")
        hint = f"set it, or give a default as in ${{{name}:-default}}"
        raise fail(key, f"the environment variable {name!r} is not set; {hint}")

    return _REFERENCE.sub(replace, text)


def _describe(value: object) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "keys and values"
    return "nothing" if value is None else "a single value"
