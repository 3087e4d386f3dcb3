"""`coalescer demo`: the real proxy in front of a simulated service."""

import click


@click.command()
@click.option("--keep", is_flag=True, help="Stay up afterwards, under a gentle load.")
@click.option("--listen", metavar="HOST:PORT", help="The proxy's address. [default: a free port]")
@click.option("--admin", metavar="HOST:PORT", help="The admin address. [default: a free port]")
@click.option("--service", metavar="HOST:PORT", help="Run only the simulated service, there.")
def demo(keep: bool, listen: str | None, admin: str | None, service: str | None) -> None:
    """Compare direct and batched calls against a simulated service."""
    from coalescer.cli.demo import run

    if service is None:
        run.until_stopped(run.demo(keep, listen or "127.0.0.1:0", admin or "127.0.0.1:0"))
    elif keep or listen or admin:
        raise click.UsageError("--service starts no proxy, so it takes no other option")
    else:
        run.until_stopped(run.service_alone(service))
