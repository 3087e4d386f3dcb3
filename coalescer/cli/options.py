"""The two ways to give a command its settings: a file, or a dialect and an upstream."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from coalescer.config import file
from coalescer.config.build import NO_OVERRIDES, Overrides, build
from coalescer.config.settings import Config
from coalescer.config.starters import init_command
from coalescer.dialects import DIALECTS
from coalescer.errors import ConfigError

FILE = click.Path(path_type=Path, readable=False)

_Command = Callable[..., Any]
_FLAGS = {
    "dialect": ("NAME", f"Without a file: {', '.join(DIALECTS)}."),
    "upstream": ("URL", "Without a file: the service's base URL."),
    "listen": ("HOST:PORT", "Without a file. [default: 127.0.0.1:8080]"),
    "admin": ("HOST:PORT", "Without a file. [default: 127.0.0.1:9464]"),
}


@dataclass(frozen=True)
class Source:
    """Where a command's settings come from: `path`, or else the flags."""

    path: Path | None
    flags: dict[str, str]

    def load(self, overrides: Overrides = NO_OVERRIDES) -> Config:
        """A command that reloads `path` must give `file.read` the same overrides."""
        if self.path:
            return file.load(self.path, overrides)
        top: dict[str, object] = dict(self.flags)
        target = {name: top.pop(name) for name in ("dialect", "upstream")}
        try:
            return build(top | {"targets": {self._target_name: target}}, overrides=overrides)
        except ConfigError as error:
            raise ConfigError(self._by_flag(str(error))) from None

    def cite(self, message: str) -> str:
        """Make a message that starts with a setting's key name the file, or else the flag."""
        return f"{self.path}: {message}" if self.path else self._by_flag(message)

    @property
    def _target_name(self) -> str:
        name = self.flags["dialect"].lower()
        return name if name in DIALECTS else "default"

    def _by_flag(self, message: str) -> str:
        message = message.removeprefix(f"targets.{self._target_name}.")
        key = message.partition(":")[0]
        if key in _FLAGS:
            return f"--{message}"
        if message.startswith(f"{key}: missing"):
            return (
                f"{message}. There is no flag for it, so use a config file. "
                f"`{init_command(self._target_name)}` prints one to start from."
            )
        return message


def with_source(
    *, file_argument: bool = False, free_ports: bool = False
) -> Callable[[_Command], _Command]:
    """Add `--config`, `--dialect`, `--upstream`, `--listen` and `--admin` to a command.

    The command gets them as `source`. With `file_argument`, the file may also be given bare.
    With `free_ports`, the help says that the addresses have no fixed default.
    """

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def call(config: Path | None, files: tuple[Path, ...] = (), **others: Any) -> Any:
            flags = {name: value for name in _FLAGS if (value := others.pop(name))}
            if len(files) > 1:
                raise click.UsageError(f"got an unexpected extra argument ({files[1]})")
            if config and files:
                raise click.UsageError("give the file once, either with --config or without")
            return command(source=_source(files[0] if files else config, flags), **others)

        for name, (metavar, text) in reversed(_FLAGS.items()):
            shown = re.sub(r"default: [^\]]+", "default: a free port", text) if free_ports else text
            click.option(f"--{name}", metavar=metavar, help=shown)(call)
        click.option("--config", type=FILE, metavar="FILE", help="The YAML config file.")(call)
        if file_argument:
            # Any number, because only such an argument can be left out before required ones.
            click.argument("files", metavar="[FILE]", type=FILE, nargs=-1)(call)
        return call

    return decorate


class FileBeforeDashes(click.Command):
    """For a command that runs another program. It reads `FILE --` as `--config FILE --`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        own = args[: args.index("--")] if "--" in args else []
        bare = [at for at, word in enumerate(own) if not word.startswith("-")]
        has_source = any(word.startswith(f"--{n}") for word in own for n in ("config", *_FLAGS))
        if len(bare) == 1 and not has_source:
            args = [*args[: bare[0]], "--config", *args[bare[0] :]]
        return super().parse_args(ctx, args)


def with_trials(command: _Command) -> _Command:
    """Add `--observe` and `--verify`. The command gets `trials`, the settings for each target."""

    @functools.wraps(command)
    def call(observe: bool, verify: bool, **others: Any) -> Any:
        if observe and verify:
            raise click.UsageError(
                "--observe batches nothing, so --verify would have nothing to check; "
                "use one and then the other"
            )
        trials: dict[str, object] = {"window": {"mode": "observe"}} if observe else {}
        return command(trials={"verify_reads": "100%"} if verify else trials, **others)

    for name, text in (
        ("--verify", "Ask each batched read again directly, and compare the answers."),
        ("--observe", "Batch nothing, and count the calls that batching would make."),
    ):
        click.option(name, is_flag=True, help=text)(call)
    return call


def _source(path: Path | None, flags: dict[str, str]) -> Source:
    usage = "give either --config alone, or --dialect and --upstream"
    if path and flags:
        name = next(iter(flags))
        raise click.UsageError(f"{usage}; with a file, set `{name}` there and drop --{name}")
    if not path and not flags.keys() >= {"dialect", "upstream"}:
        raise click.UsageError(f"{usage}. `coalescer init` has config files to start from.")
    return Source(path, flags)
