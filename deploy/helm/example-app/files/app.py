"""Stands in for your app, and for the service that it calls through the sidecar."""

import asyncio
import contextlib
import os
import random
import signal
import sys
from urllib.parse import urlsplit

from aiohttp import ClientSession


async def read_user(session: ClientSession, number: int) -> None:
    async with session.get(f"/v1.0/users/{number}") as response:
        await response.read()


async def call(url: str) -> None:
    # Unlike most clients, aiohttp has to be told to obey the proxy variables.
    async with ClientSession(url, headers={"Authorization": "Bearer a"}, trust_env=True) as session:
        while True:
            reads = [read_user(session, number) for number in range(random.randint(1, 40))]
            await asyncio.gather(*reads, return_exceptions=True)
            await asyncio.sleep(0.25)


async def main() -> None:
    loop, address = asyncio.get_running_loop(), urlsplit(os.environ["SIMULATE_AT"])
    command = ("-m", "coalescer", "demo", "--service", address.netloc)
    service = await asyncio.create_subprocess_exec(sys.executable, *command)
    calling = asyncio.create_task(call(os.environ["GRAPH_URL"]))
    loop.add_signal_handler(signal.SIGTERM, calling.cancel)
    with contextlib.suppress(asyncio.CancelledError):
        await calling
    service.terminate()
    await service.wait()


asyncio.run(main())
