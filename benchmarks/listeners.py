"""The two public ways to serve callers' connections, each giving one fixed answer.

Usage: python -m benchmarks.listeners aiohttp|httptools PORT. `GET /stats` gives its counts.
"""

import asyncio
import gc
import itertools
import sys

import uvloop
from aiohttp import web

from coalescer.config.addresses import Address
from coalescer.config.settings import Limits
from coalescer.messages import Response
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.downstream.listener import Listener
from coalescer.transport.downstream.occupancy import Occupancy
from coalescer.transport.downstream.ports import bind
from coalescer.transport.memory import ReplyMemory

_HEADERS = [("Content-Type", "application/json"), ("OData-Version", "4.0")]
_BODY = b'"%b"' % (b"x" * 378)
_served = itertools.count()


def _body_for(uri: str) -> bytes:
    served = next(_served)
    return b"[%d,%d]" % (served, served) if uri == "/stats" else _BODY


async def _by_aiohttp(request: web.BaseRequest) -> web.Response:
    return web.Response(headers=_HEADERS, body=_body_for(request.raw_path))


def _by_httptools(exchange: Exchange) -> None:
    exchange.answer(Response(200, _HEADERS, _body_for(exchange.uri)), "")
    exchange.end()


async def _main(kind: str, port: int) -> None:
    listening = bind(Address("127.0.0.1", port), "port")
    if kind == "aiohttp":
        http = web.Server(_by_aiohttp, access_log=None)
        await asyncio.get_running_loop().create_server(http, sock=listening, backlog=4096)
    else:
        listener = Listener(listening, Occupancy(), ReplyMemory(Limits.max_reply_bytes))
        listener.configure(Limits(), None, _by_httptools)
    gc.freeze()
    gc.set_threshold(20_000, 10, 10)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(_main(sys.argv[1], int(sys.argv[2])))
