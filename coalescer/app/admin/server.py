"""The admin port: metrics, health, readiness and the status page."""

import asyncio
import importlib.resources
import socket
from collections.abc import Callable

import msgspec
from aiohttp import web
from prometheus_client import exposition

from coalescer.telemetry.metrics import Metrics
from coalescer.transport import descriptors
from coalescer.transport.downstream.ports import bound_address

_IDLE_SECONDS = 120
_PAGE_POLICY = (
    "default-src 'none'; connect-src 'self'; script-src 'unsafe-inline'; "
    "style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
)


class Admin:
    def __init__(
        self, metrics: Metrics, is_ready: Callable[[], bool], status: Callable[[], object]
    ) -> None:
        self.url = ""
        self._metrics = metrics
        self._is_ready = is_ready
        self._status = status
        self._http = web.Server(self._handle, access_log=None, keepalive_timeout=_IDLE_SECONDS)
        self._accepting: asyncio.Server | None = None

    async def accept(self, listening: socket.socket) -> None:
        previous, self.url = self._accepting, f"http://{bound_address(listening)}"
        loop = asyncio.get_running_loop()
        self._accepting = await loop.create_server(self._admit, sock=listening)
        if previous:
            previous.close()

    def close(self) -> None:
        if self._accepting:
            self._accepting.close()
        for connection in self._http.connections:
            connection.force_close()

    def _admit(self) -> asyncio.Protocol:
        """The oldest connection makes way, so that idle ones can never shut out a health check."""
        still_open = [each for each in self._http.connections if each.transport]
        if len(still_open) >= descriptors.shares().spare - 1:
            still_open[0].force_close()
        return self._http()

    async def _handle(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, text="Use GET.\n", headers={"Allow": "GET, HEAD"})
        match request.path:
            case "/metrics":
                encode, content_type = exposition.choose_encoder(request.headers.get("Accept", ""))
                body = encode(self._metrics.registry)
                return web.Response(body=body, headers={"Content-Type": content_type})
            case "/healthz":
                return web.Response(text="ok\n")
            case "/readyz":
                ready = self._is_ready()
                return web.Response(status=200 if ready else 503, text="ok\n" if ready else "no\n")
            case "/status.json":
                return web.Response(
                    body=msgspec.json.encode(self._status()),
                    headers={"Content-Type": "application/json", "Cache-Control": "no-store"},
                )
            case "/":
                return web.Response(
                    body=_page(),
                    content_type="text/html",
                    charset="utf-8",
                    headers={"Content-Security-Policy": _PAGE_POLICY},
                )
        return web.Response(status=404, text="Try /, /metrics, /healthz or /readyz.\n")


def _page() -> bytes:
    """With its style inside, so that the page is one answer."""
    files = importlib.resources.files(__package__)
    page, style = (files.joinpath(name).read_bytes() for name in ("status.html", "status.css"))
    return page.replace(b"/* status.css */", style)
