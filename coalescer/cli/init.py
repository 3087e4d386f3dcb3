"""`coalescer init`."""

import click

from coalescer.config import starters
from coalescer.schema import sections


@click.command()
@click.argument("example", required=False)
def init(example: str | None) -> None:
    """Print a commented starter config, or list them.

    Save one with `coalescer init EXAMPLE > coalescer.yaml`.
    """
    known = starters.load()
    if not known:
        raise click.ClickException(f"this installation has no examples in {starters.FOLDER}")
    if example is None:
        width = max(map(len, known))
        for starter in known.values():
            click.echo(f"{starter.name:{width}}  {starter.summary}")
        click.echo("\nSave one with `coalescer init NAME > coalescer.yaml`.", err=True)
        return
    name = example.lower().removeprefix("config/").removesuffix(".yaml").replace("_", "-")
    if name not in known:
        suited = " or ".join(repr(starter.name) for starter in starters.suited_to(name))
        hint = f" Did you mean {suited}?" if suited else sections.suggestion(name, known)
        raise click.UsageError(
            f"there is no example {example!r}.{hint} `coalescer init` lists them."
        )
    click.echo(known[name].text, nl=False)
