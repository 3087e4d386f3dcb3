"""From a file's bytes to checked settings."""

import codecs
from pathlib import Path

import yaml

from coalescer.config import certificates
from coalescer.config.build import NO_OVERRIDES, Overrides, build
from coalescer.config.settings import Config
from coalescer.errors import ConfigError
from coalescer.schema import sections
from coalescer.schema.values import Unquoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class _Loader(yaml.SafeLoader):
    """Keeps scalars as text, for each setting to read in its own way: `no` may be a name."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[object, object]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != "tag:yaml.org,2002:merge":
                if key.value in seen:
                    problem = f"the key {key.value!r} appears twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return dict(super().construct_mapping(node, deep).items())


def _as_text(_loader: _Loader, node: yaml.Node) -> object:
    return Unquoted(node.value)


for _tag in ("bool", "int", "float", "timestamp", "value"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _as_text)


def load(path: Path, overrides: Overrides = NO_OVERRIDES) -> Config:
    """The settings, with the certificate files that they name checked too."""
    settings = read(path, overrides)
    try:
        certificates.check(settings)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    return settings


def read(path: Path, overrides: Overrides = NO_OVERRIDES) -> Config:
    try:
        return build(_parse(_decode(path.read_bytes())), path.parent, overrides)
    except OSError as error:
        hint = ". `coalescer init` has config files to start from."
        why = f"{error.strerror}{hint if isinstance(error, FileNotFoundError) else ''}"
        raise ConfigError(f"{path}: cannot be read: {why}") from None
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        message = f"line {line}: not valid {(encoding or 'utf-8').upper()}; save the file as UTF-8"
        raise ConfigError(message) from None


def _parse(text: str) -> object:
    # Pasted from a web page, spaces come as no-break ones. No setting has a use for those.
    text = text.replace("\u00a0", " ")
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        # Not str(error): that quotes the line, which may hold a key.
        mark = error.problem_mark
        where = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        line_text = "".join(text.splitlines()[mark.line : mark.line + 1]) if mark else ""
        hint = _hint(error, line_text)
        raise ConfigError(f"{where}not valid YAML: {error.problem}{hint}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ConfigError(f"line {line}: not valid YAML: it holds a control character") from None
    except (ValueError, OverflowError):
        raise ConfigError("not valid YAML: a quoted value has an impossible escape") from None
    except RecursionError:
        raise ConfigError("not valid YAML: nested too deeply") from None


def _hint(error: yaml.MarkedYAMLError, line: str) -> str:
    problem = str(error.problem)
    if "'\\t'" in problem:
        return "; use spaces, not tabs"
    if line.startswith("```"):
        return "; delete the ``` lines that came with the example"
    if sections.CURLY_QUOTE.search(line.partition(" #")[0]):
        return f"; {sections.USE_STRAIGHT_QUOTES}"
    if "but got '{'" in problem:
        return (
            "; inside { } or [ ], put ${NAME} in quotes"
            if "${" in line
            else "; put the value in quotes"
        )
    if "alias" in f"{error.context} {problem}":
        return "; put a value that starts with * in quotes"
    if "mapping values are not allowed" in problem or "expected <block end>" in problem:
        return "; line up the keys of one section, and put a colon and a space after each"
    return ""
