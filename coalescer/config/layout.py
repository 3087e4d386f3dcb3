"""Real settings in the wrong place, with messages that show where they go."""

import re
from collections.abc import Iterator, Mapping

from coalescer.config.settings import Config, Target
from coalescer.dialects import DIALECTS
from coalescer.schema import sections
from coalescer.schema.sections import fail

SMALLEST = "`targets: {NAME: {dialect: graph, upstream: https://graph.microsoft.com}}`"

_ANY_TARGET = ("targets", "NAME")
# A value is quoted only if it is too plain to be a secret.
_PLAIN_VALUE = re.compile(r"[0-9.]{1,6} ?[A-Za-z%]{0,3}|[a-z]{1,8}")

_Place = tuple[str, ...]


def check(document: Mapping[str, object]) -> None:
    """Raise ConfigError for a misplaced key. Keys that belong nowhere are left to the reader."""
    targets = document.get("targets")
    if _is_target(document) and not targets:
        raise fail("targets", f"missing; a target's keys go under its name, as in {SMALLEST}")
    _check_section(document, Config, (), ["targets"])
    if isinstance(targets, list):
        raise fail("targets", f"expected names, but found a list; write {SMALLEST}")
    if not isinstance(targets, dict):
        return
    if _is_target(targets) and not any(map(_is_target, targets.values())):
        raise fail("targets", f"the target has no name; write {SMALLEST}")
    for name, settings in targets.items():
        if not _is_target(settings):
            _reject_if_known(str(name), settings, ("targets",))
        if isinstance(settings, dict):
            _check_target(settings, ("targets", str(name)))


def _is_target(value: object) -> bool:
    return isinstance(value, dict) and any(
        isinstance(value.get(name), str) for name in ("dialect", "upstream")
    )


def _check_target(settings: Mapping[str, object], place: _Place) -> None:
    options = {name: sections.names(dialect.options_type) for name, dialect in DIALECTS.items()}
    _check_section(settings, Target, place, [key for keys in options.values() for key in keys])
    dialect = str(settings.get("dialect")).lower()
    for key in settings:
        owners = [f"`{name}`" for name, keys in options.items() if key in keys]
        if owners and dialect in options and key not in options[dialect]:
            message = f"unknown key for `{dialect}`. It is a setting of {' and '.join(owners)}."
            raise fail(".".join((*place, key)), message)


def _check_section(
    values: Mapping[str, object], section: type, place: _Place, also_known: list[str]
) -> None:
    known, nested = sections.names(section) + also_known, sections.subsections(section)
    for key, value in values.items():
        name = str(key)
        if name in nested and isinstance(value, dict):
            _check_section(value, nested[name], (*place, name), [])
        elif name not in known:
            if _is_target(value) and ":" not in name:
                shown = "NAME" if name == "target" else name
                mend = f"`targets: {{{shown}: {{dialect: ..., upstream: ...}}}}`"
                message = f"unknown key. A target goes right under `targets`, as in {mend}."
                raise fail(".".join((*place, name)), message)
            _reject_if_known(name, value, place)


def _reject_if_known(name: str, value: object, place: _Place) -> None:
    """`name` is not a key of the section at `place`. Say where it belongs, if anywhere."""
    steps = tuple(name.split("."))
    target = place[:2] if len(place) > 1 and place[0] == "targets" else _ANY_TARGET
    if steps[0] == "targets" and len(steps) > 2:
        target = steps[:2]
    homes = [home for home in _places(target) if home[-len(steps) :] == steps]
    if not homes:
        return
    # Those inside this section come first, and then those inside this target.
    for scope in (place, place[:2]):
        homes = [home for home in homes if home[: len(scope)] == scope] or homes
    shown = value if isinstance(value, str) and _PLAIN_VALUE.fullmatch(value) else "..."
    mends = " or ".join(_spell(home, place, shown) for home in homes)
    cause = "A dot stands for nesting" if len(steps) > 1 else "It belongs at another level"
    raise fail(".".join((*place, name)), f"unknown key. {cause}: write {mends}.")


def _spell(home: _Place, place: _Place, value: str) -> str:
    if place not in ((), ("targets",)) and home[: len(place)] == place and home != place:
        steps, where = home[len(place) :], "here"
    elif len(home) > 2 and home[0] == "targets":
        steps = home[2:]
        where = "in a target" if home[:2] == _ANY_TARGET else f"right under `{home[1]}`"
    else:
        steps, where = home, "at the top level"
    return f"`{': {'.join(steps)}: {value}{'}' * (len(steps) - 1)}` {where}"


def _places(target: _Place) -> list[_Place]:
    places = [*_walk(Target, target), *_walk(Config, ()), ("targets",)]
    for dialect in DIALECTS.values():
        places += _walk(dialect.options_type, target)
    return list(dict.fromkeys(places))


def _walk(section: type, place: _Place) -> Iterator[_Place]:
    yield from ((*place, name) for name in sections.names(section))
    for name, nested in sections.subsections(section).items():
        yield from _walk(nested, (*place, name))
