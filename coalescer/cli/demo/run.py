"""Starts the simulated service and a real `coalescer serve`, and compares the two ways."""

import asyncio
import contextlib
import json
import signal
import sys
from collections.abc import AsyncIterator, Coroutine

import click
import uvloop
from aiohttp import web

from coalescer.cli.demo import load
from coalescer.cli.demo.service import SimulatedService
from coalescer.config.addresses import Address
from coalescer.transport.downstream.ports import bind, bound_address

_LATENCY = 0.050
_CONCURRENCY = 8
_REQUESTS = 800
_CALLERS = 200


def until_stopped(work: Coroutine[None, None, None]) -> None:
    async def run() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.current_task()
        assert task is not None
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, task.cancel)
        await work

    with contextlib.suppress(asyncio.CancelledError):
        uvloop.run(run())


async def service_alone(where: str) -> None:
    try:
        address = Address.parse(where)
    except ValueError:
        raise click.UsageError(f"--service: expected HOST:PORT, but found {where!r}") from None
    _, url = await _start_service(address)
    click.echo(f"A simulated Graph-like service is at {url}. Ctrl-C stops it.")
    await asyncio.Event().wait()


async def demo(keep: bool, listen: str, admin: str) -> None:
    service, service_url = await _start_service(Address("127.0.0.1", 0))
    async with _proxy(service_url, listen, admin) as (proxy_url, admin_url):
        await _compare(service, service_url, proxy_url)
        if keep:
            _suggest(proxy_url, admin_url)
            await load.trickle(proxy_url)


async def _start_service(address: Address) -> tuple[SimulatedService, str]:
    service, listening = SimulatedService(_LATENCY, _CONCURRENCY), bind(address, "--service")
    http = web.Server(service.handle, access_log=None)
    await asyncio.get_running_loop().create_server(http, sock=listening, backlog=1024)
    return service, f"http://{bound_address(listening)}"


@contextlib.asynccontextmanager
async def _proxy(upstream: str, listen: str, admin: str) -> AsyncIterator[tuple[str, str]]:
    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "coalescer", "serve", "--dialect", "graph"),
        *("--upstream", upstream, "--listen", listen, "--admin", admin),
        stderr=asyncio.subprocess.PIPE,
    )
    assert process.stderr is not None
    said = ""
    try:
        while not (line := (await process.stderr.readline()).decode()).startswith("{"):
            if not line:
                raise click.ClickException(f"the proxy did not start: {said.strip()}")
            said += line.removeprefix("Error: ")
        ready = json.loads(line)
        urls = ready["targets"]["graph"], ready["admin"]
        proxy_url, admin_url = (url.replace("//0.0.0.0:", "//127.0.0.1:") for url in urls)
        yield proxy_url, admin_url
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.terminate()
        await process.communicate()


async def _compare(service: SimulatedService, service_url: str, proxy_url: str) -> None:
    click.echo(
        f"The service is simulated: Graph-like, {_LATENCY * 1000:.0f} ms per call, "
        f"{_CONCURRENCY} calls at a time.\nThe proxy is the real one, with default settings.\n"
        f"{_CALLERS} callers send the same {_REQUESTS} reads and writes each way.\n\n"
        f"{'':18}{'upstream calls':>15}{'requests/s':>12}{'median':>10}{'p99':>10}"
    )
    answers = []
    for label, url in (("direct", service_url), ("through Coalescer", proxy_url)):
        service.calls = 0
        measured = await load.measure(url, _REQUESTS, _CALLERS)
        answers.append(measured.answers)
        click.echo(
            f"{label:18}{service.calls:15}{measured.per_second:12.0f}"
            f"{measured.median * 1000:7.0f} ms{measured.p99 * 1000:7.0f} ms"
        )
    direct, proxied = answers
    if differing := sum(direct[number] != proxied[number] for number in direct):
        raise click.ClickException(f"{differing} of {len(direct)} answers differ")
    click.echo(f"\nAll {len(direct)} answers are equal, in status and body.")


def _suggest(proxy_url: str, admin_url: str) -> None:
    show_status = "-o /dev/null -w '%{url} %header{coalescer-status}\\n'"
    click.echo(
        f"\nStill running, under a gentle load. Ctrl-C stops it.\n\nStatus page: {admin_url}/\n\n"
        f"One request, which is not held:\n  curl -i {proxy_url}/v1.0/users/1\n"
        f"Twenty at once, which are batched:\n"
        f"  curl --no-progress-meter -Z --parallel-immediate {show_status} "
        f"'{proxy_url}/v1.0/users/[1-20]'\n"
        f"The metrics:\n  curl -s {admin_url}/metrics | grep batch_size"
    )
