"""`coalescer check`."""

import textwrap

import click
import yaml

from coalescer.cli.options import Source, with_source
from coalescer.config.build import FOR_ANY_COMMAND
from coalescer.config.lint.advice import advise
from coalescer.config.settings import Config


@click.command()
@with_source(file_argument=True)
def check(source: Source) -> None:
    """Check the settings, and print those in effect with secrets masked.

    Warnings go to standard error, and leave the exit code at 0.
    """
    config = source.load(FOR_ANY_COMMAND)
    click.echo(_as_yaml(config), nl=False)
    for advice in advise(config):
        click.echo(f"Warning: {source.cite(str(advice))}", err=True)


def _as_yaml(config: Config) -> str:
    top = config.show()
    del top["targets"]
    text = yaml.safe_dump(top, sort_keys=False) + "targets:\n"
    for name, target in config.targets.items():
        text += textwrap.indent(yaml.safe_dump({name: target.show()}, sort_keys=False), "  ")
        # A comment, because as a `rate_limit` it would be a strict limit when loaded again.
        if target.pace:
            text += (
                f"    # With no rate_limit, {target.dialect} paces its calls for {target.pace}. "
                "`rate_limit: none` turns that off.\n"
            )
    return text
