"""`coalescer init`.

`examples` is a link to the repository's config/, and a wheel holds the files behind it. To add an
example, put a file there. The first sentence of its opening comment is its line in the list.
"""

import itertools
import re
from pathlib import Path

import click

from coalescer.schema import sections

_FOLDER = Path(__file__).with_name("examples")


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.yaml"), key=lambda path: path.stem)}


def init_command(dialect: str) -> str:
    """The command that prints a starter config for `dialect`, or else lists them all."""
    return f"coalescer init {dialect}" if dialect in examples() else "coalescer init"


@click.command()
@click.argument("example", required=False)
def init(example: str | None) -> None:
    """Print a commented starter config, or list them.

    Save one with `coalescer init EXAMPLE > coalescer.yaml`.
    """
    known = examples()
    if not known:
        raise click.ClickException(f"this installation has no examples in {_FOLDER}")
    if example is None:
        width = max(map(len, known))
        for name, path in known.items():
            click.echo(f"{name:{width}}  {_summary(path)}")
        click.echo("\nSave one with `coalescer init NAME > coalescer.yaml`.", err=True)
        return
    name = example.lower().removeprefix("config/").removesuffix(".yaml").replace("_", "-")
    if name not in known:
        hint = sections.suggestion(name, known)
        raise click.UsageError(
            f"there is no example {example!r}.{hint} `coalescer init` lists them."
        )
    click.echo(known[name].read_bytes(), nl=False)


def _summary(path: Path) -> str:
    lines = path.read_text(encoding="utf-8").splitlines()
    comment = itertools.takewhile(lambda line: line.startswith("#"), lines)
    text = " ".join(line.lstrip("# ") for line in comment)
    return re.split(r"\.(?: |$)", text)[0]
