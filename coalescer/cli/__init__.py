"""The command line. The proxy itself is imported late, so that `check` starts quickly."""

from typing import Any

import click

from coalescer import __version__
from coalescer.cli.cert import cert
from coalescer.cli.check import check
from coalescer.cli.demo import demo
from coalescer.cli.explain import explain
from coalescer.cli.init import init
from coalescer.cli.run import run
from coalescer.cli.serve import serve
from coalescer.errors import ConfigError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except ConfigError as error:
            raise click.ClickException(str(error)) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="coalescer")
def main() -> None:
    """A reverse proxy that turns many single API calls into one batch call."""


for _command in (init, run, serve, check, explain, cert, demo):
    main.add_command(_command)
