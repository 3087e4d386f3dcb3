"""Before the proxy says that it is ready, one request makes the whole trip, on loopback.

It goes through a listener, a handler and an upstream call to a second listener, and back. So a
library release that breaks any of these stops the start, where it would have left callers hanging.
"""

import asyncio
import contextlib
import importlib.metadata

from coalescer.app.targets import Targets
from coalescer.app.tracing import Tracing
from coalescer.config.addresses import Address
from coalescer.config.build import build
from coalescer.config.routes import RouteTable
from coalescer.config.settings import Limits
from coalescer.dialects import DIALECTS
from coalescer.errors import ConfigError
from coalescer.messages import Response, to_bytes
from coalescer.proxy.reporting.metrics import REASONS
from coalescer.proxy.router import Router
from coalescer.telemetry.logs import log_internal_error
from coalescer.telemetry.metrics import Metrics
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.downstream.listener import Listener
from coalescer.transport.downstream.occupancy import Occupancy
from coalescer.transport.downstream.ports import bind
from coalescer.transport.memory import ReplyMemory

_PATIENCE_SECONDS = 20
_ODD_VALUE = b"caf\xe9"  # see transport/upstream/odd_bytes.py
_REQUEST = b"GET /check HTTP/1.1\r\nHost: check\r\nConnection: close\r\nEcho: %b\r\n\r\n"


async def check() -> None:
    try:
        answer = await asyncio.wait_for(_make_the_trip(), _PATIENCE_SECONDS)
    except (OSError, ConfigError) as error:
        why = "it got no answer" if isinstance(error, TimeoutError) else str(error)
    except Exception as error:
        log_internal_error(error)
        why = f"it raised {type(error).__name__}"
    else:
        if answer.startswith(b"HTTP/1.1 200 ") and answer.endswith(b"\r\n\r\n" + _ODD_VALUE):
            return
        why = "it got a wrong answer"
    libraries = ("aiohttp", "httptools", "uvloop")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in libraries)
    raise ConfigError(
        f"the check at start-up sent one request through the proxy, on 127.0.0.1, and {why}. "
        f"One of these libraries may not work with this release: {versions}"
    )


def _echo(exchange: Exchange) -> None:
    exchange.answer(Response(200, [], to_bytes(exchange.header("echo"))), "")
    exchange.end()


async def _make_the_trip() -> bytes:
    metrics, memory = Metrics(REASONS), ReplyMemory(Limits.max_reply_bytes)
    async with contextlib.AsyncExitStack() as stack:
        front, back = (
            Listener(bind(Address("127.0.0.1", 0), "loopback"), Occupancy(), memory)
            for _ in range(2)
        )
        for listener in (front, back):
            stack.callback(listener.abandon)
            stack.callback(listener.stop_accepting)
        settings = {"dialect": next(iter(DIALECTS)), "upstream": f"http://{back.address}"}
        config = build({"targets": {"check": settings}})
        targets = Targets(metrics, memory, Tracing(metrics))
        targets.apply(config, {"check": None})
        stack.push_async_callback(targets.current["check"].close)
        routes = RouteTable([config.targets["check"]])
        front.configure(Limits(), None, Router(routes, targets.services(), targets.unrouted).handle)
        back.configure(Limits(), None, _echo)
        reader, writer = await asyncio.open_connection(*front.address)
        stack.callback(writer.close)
        writer.write(_REQUEST % _ODD_VALUE)
        return await reader.read()
