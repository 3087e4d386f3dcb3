"""The forward port's sockets: a CONNECT becomes a tunnel, or a connection that we serve."""

import asyncio
import collections
import contextlib
import socket
import ssl
from collections.abc import Callable

from coalescer.config.addresses import BaseUrl
from coalescer.config.settings import Forward, Limits
from coalescer.forward.tunnel import Tunnel
from coalescer.transport.downstream.connection import Connection, Owner
from coalescer.transport.downstream.exchange import Exchange
from coalescer.transport.downstream.listener import Listener
from coalescer.transport.downstream.occupancy import Occupancy
from coalescer.transport.memory import ReplyMemory
from coalescer.transport.splice import Splice

_ESTABLISHED = b"HTTP/1.1 200 Connection established\r\n\r\n"
_TLS_HANDSHAKE = b"\x16"


class InnerConnection(Connection):
    """What follows a CONNECT for a target's host. `origin` is what that CONNECT named."""

    def __init__(self, port: Owner, limits: Limits, origin: BaseUrl) -> None:
        super().__init__(port, limits, origin.scheme)
        self.origin = origin


class ForwardListener(Listener):
    def __init__(self, listening: socket.socket, occupancy: Occupancy, memory: ReplyMemory) -> None:
        super().__init__(listening, occupancy, memory)
        self.permits: Callable[[BaseUrl], bool] = lambda _: True
        self._tunnels: dict[asyncio.Task[None], tuple[Tunnel, BaseUrl]] = {}
        self._splices: dict[Splice, BaseUrl] = {}  # to hosts that are no target's

    @property
    def is_idle(self) -> bool:
        return super().is_idle and all(tunnel.is_idle for tunnel, _ in self._tunnels.values())

    @property
    def is_sending(self) -> bool:
        return any(tunnel.is_sending for tunnel, _ in self._tunnels.values())

    def serve_inside(
        self,
        connect: Exchange,
        origin: BaseUrl,
        tls: ssl.SSLContext | None,
        on_distrust: Callable[[], None],
    ) -> None:
        """Accept a CONNECT, and read requests from it."""
        self._in_background(self._open_inside(*_take_over(connect), origin, tls, on_distrust))

    def tunnel(
        self,
        connect: Exchange,
        origin: BaseUrl,
        far: socket.socket,
        early: bytes,
        settings: Forward,
        counts: dict[str, int],
    ) -> asyncio.Task[None]:
        """Accept a CONNECT, and join it to `far`, on which `early` has come already."""
        near, first = _take_over(connect)
        tunnel = Tunnel(near, far, counts)

        async def run() -> None:
            with contextlib.suppress(OSError):  # the tunnel will find that its caller has left
                await asyncio.get_running_loop().sock_sendall(near, _ESTABLISHED)
            idle, may_be_silent = settings.tunnel_idle_timeout, not settings.is_timeout_given
            await tunnel.run(first, early, idle, may_be_silent=may_be_silent)

        task = self._in_background(run())
        self._tunnels[task] = tunnel, origin
        task.add_done_callback(self._tunnels.pop)
        return task

    def keep_to_rules(self, splice: Splice, origin: BaseUrl) -> None:
        """Have `close_tunnels` take it for a tunnel."""
        self._splices[splice] = origin
        splice.on_close.append(lambda: self._splices.pop(splice))
        if not self.permits(origin):  # a reload came during its handshake
            splice.close()

    def close_tunnels(self, unless: Callable[[BaseUrl], bool] = lambda _: False) -> None:
        """`permits` keeps the rule, for the tunnels that are still being dialled."""
        self.permits = unless
        for task, (_, origin) in self._tunnels.items():
            if not unless(origin):
                task.cancel()
        for splice, origin in list(self._splices.items()):
            if not unless(origin):
                splice.close()

    async def _open_inside(
        self,
        near: socket.socket,
        first: bytes,
        origin: BaseUrl,
        tls: ssl.SSLContext | None,
        on_distrust: Callable[[], None],
    ) -> None:
        limits = self._limits
        connection = InnerConnection(self, limits, origin)
        self._count(connection)
        try:
            async with asyncio.timeout(limits.client_timeout):
                await asyncio.get_running_loop().sock_sendall(near, _ESTABLISHED)
                if first:
                    near = self._with_bytes_put_back(near, first)
                begins_tls = bool(tls) and await _first_byte(near) == _TLS_HANDSHAKE
        except (OSError, asyncio.CancelledError):
            near.close()
            self.closed(connection)
            return
        error = await self._attach(near, connection, tls, limits.client_timeout)
        if begins_tls and _is_walking_away(error):
            on_distrust()

    def _with_bytes_put_back(self, near: socket.socket, first: bytes) -> socket.socket:
        """For a client that did not wait for our 200. The TLS layer reads only from a socket."""
        ours, theirs = socket.socketpair()
        ours.setblocking(False)
        theirs.setblocking(False)
        bridge = Tunnel(near, theirs, collections.Counter())
        patience = self._limits.keepalive_timeout
        self._in_background(bridge.run(first, b"", patience, may_be_silent=True))
        return ours


def _take_over(connect: Exchange) -> tuple[socket.socket, bytes]:
    """End a CONNECT's connection but keep its socket, and what came behind the request."""
    first, transport = connect.take(), connect.connection.transport
    near: socket.socket = transport.get_extra_info("socket").dup()
    near.setblocking(False)
    connect.responder = None
    transport.abort()
    return near, first


async def _first_byte(near: socket.socket) -> bytes:
    """Wait for it, and leave it unread."""
    loop, is_readable = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(near.fileno(), is_readable.set)
    try:
        await is_readable.wait()
    finally:
        loop.remove_reader(near.fileno())
    return near.recv(1, socket.MSG_PEEK)


def _is_walking_away(error: BaseException | None) -> bool:
    """Some clients reject a certificate with an alert, and others just hang up."""
    if isinstance(error, ssl.SSLError):
        # OpenSSL sends that alert in the clear at a point where TLS 1.3 has begun to encrypt.
        return any(sign in str(error.reason) for sign in ("ALERT", "BAD_RECORD_MAC", "EOF"))
    return isinstance(error, ConnectionResetError | BrokenPipeError)
