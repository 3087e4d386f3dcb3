"""`coalescer run`."""

import contextlib
import sys
import tempfile
from pathlib import Path

import click

from coalescer.cli.options import FileBeforeDashes, Source, with_source, with_trials
from coalescer.config.build import Overrides
from coalescer.errors import ConfigError

_FREE_PORT = "127.0.0.1:0"
_BY_SIGNAL = 128  # plus its number, as in a shell


# The command's own options are not ours, even if the `--` before it is forgotten.
@click.command(cls=FileBeforeDashes, context_settings={"allow_interspersed_args": False})
@with_source(free_ports=True)
@with_trials
@click.option(
    "--no-python-hook",
    is_flag=True,
    help="Leave PYTHONPATH alone. Some of Python's HTTP clients then miss or distrust the proxy.",
)
@click.argument("command", nargs=-1, type=click.UNPROCESSED, metavar="-- COMMAND...")
def run(
    source: Source, trials: dict[str, object], no_python_hook: bool, command: tuple[str, ...]
) -> None:
    """Run a command, and batch its calls with no change to its code.

    The command keeps the service's own URL. HTTPS_PROXY and the CA bundle variables send it to a
    proxy that lives as long as it does. A summary goes to standard error, and the exit code is the
    command's.
    """
    if not command:
        raise click.UsageError("give the command to run after --, as in `-- python app.py`")
    from coalescer.app.run import signals, wrapper
    from coalescer.app.run.command import CannotRunError
    from coalescer.cli.summary import summarize

    with _scratch_directory() as scratch:
        config = source.load(_overrides(source, trials, scratch))
        try:
            report = wrapper.run(config, source.path, command, Path(scratch), not no_python_hook)
        except CannotRunError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(error.exit_code)
    with contextlib.suppress(OSError):  # a closed standard error must not change the exit code
        click.echo("\n".join(summarize(config, report)), err=True)
    if report.exit_code < 0:
        signals.die_of(-report.exit_code)
        sys.exit(_BY_SIGNAL - report.exit_code)
    sys.exit(report.exit_code)


def _scratch_directory() -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(prefix="coalescer-", ignore_cleanup_errors=True)
    except OSError as error:
        why = f"{error.strerror}; set TMPDIR to a directory that this user can write to"
        raise ConfigError(f"cannot make a temporary directory: {why}") from None


def _overrides(source: Source, trials: dict[str, object], scratch: str) -> Overrides:
    """A file's ports may be a running proxy's, so only a flag can name one."""
    top: dict[str, object] = {key: source.flags.get(key, _FREE_PORT) for key in ("listen", "admin")}
    top["forward"] = {"listen": _FREE_PORT, "ca_dir": scratch.replace("${", "$${")}
    return Overrides(trials if "listen" in source.flags else trials | {"listen": _FREE_PORT}, top)
