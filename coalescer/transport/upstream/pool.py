"""aiohttp's connection pool, with a tap on each connection for what aiohttp does not report."""

import asyncio
import errno
import os
import socket
from typing import Any, Protocol

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult

from coalescer.errors import Problem
from coalescer.transport import descriptors


class User(Protocol):
    """The call that has a connection."""

    def connected(self, tap: "Tap") -> None: ...

    def receive(self, data: bytes) -> None:
        """Pass on to aiohttp what belongs to the answer."""

    def connection_lost(self, error: Exception | None) -> None: ...


class Tap(asyncio.Protocol):
    """Stands between a transport and aiohttp's protocol, and lets the user go first."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self.protocol: Any = transport.get_protocol()
        self.user: User | None = None
        self.calls = 0
        transport.set_protocol(self)
        # While we are paused, the TLS layer would read on, and at a bare close drop what it held.
        if set_limits := getattr(transport, "set_read_buffer_limits", None):
            set_limits(1, 0)

    def data_received(self, data: bytes) -> None:
        if self.user:
            self.user.receive(data)
        else:
            self.transport.abort()  # what comes unasked must not pass for the next call's answer

    def connection_lost(self, exc: Exception | None) -> None:
        if self.user:
            self.user.connection_lost(exc)
        self.protocol.connection_lost(exc)

    def eof_received(self) -> None:
        self.protocol.eof_received()

    def pause_writing(self) -> None:
        self.protocol.pause_writing()

    def resume_writing(self) -> None:
        self.protocol.resume_writing()


class Resolver(aiohttp.ThreadedResolver):
    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        # RFC 6761 makes these loopback, but most C libraries would ask a name server.
        name = "127.0.0.1" if host.endswith(".localhost") else host
        return [{**found, "hostname": host} for found in await super().resolve(name, port, family)]


class Pool(aiohttp.TCPConnector):
    def __init__(
        self,
        idle_timeout: float,
        resolver: AbstractResolver | None,
        *,
        is_shared: bool,
        keeps_connections: bool,
    ) -> None:
        # No limit of its own: slots bound the batches, and callers' connections the rest.
        super().__init__(
            limit=0,
            keepalive_timeout=idle_timeout,
            resolver=resolver or Resolver(),
            socket_factory=lambda address: descriptors.outbound_socket(address[0]),
        )
        self.loop = asyncio.get_running_loop()
        self.is_shared = is_shared  # otherwise its connection may hold one caller's sign-in
        self.keeps_connections = keeps_connections
        self.users: dict[aiohttp.ClientRequest, User] = {}

    async def connect(self, req: aiohttp.ClientRequest, *args: Any, **kwargs: Any) -> Any:
        user = self.users.pop(req)
        connection = await super().connect(req, *args, **kwargs)
        transport = connection.transport
        if transport is None or transport.is_closing():
            connection.close()
            raise aiohttp.ClientConnectionError
        tap = transport.get_protocol()
        if not isinstance(tap, Tap):
            tap = Tap(transport)
        tap.user = user
        tap.calls += 1
        user.connected(tap)
        return connection


def connect_failure(error: Exception) -> Problem:
    """An exception's text may hold the URL, and so a SAS. Only its kind is passed on."""
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        why = getattr(error.certificate_error, "verify_message", "")
        return Problem("upstream_tls", f"Its certificate was not accepted ({why}).")
    if isinstance(error, aiohttp.ClientSSLError):
        return Problem("upstream_tls", "The handshake failed.")
    number = getattr(error, "errno", None)
    if number in (errno.EMFILE, errno.ENFILE):
        return Problem("too_many_connections", "The limit on open files (`ulimit -n`) is reached.")
    if isinstance(error, aiohttp.ClientHttpProxyError):
        why = f"the outbound proxy answered {error.status}"
    elif isinstance(error, aiohttp.ClientConnectorDNSError):
        why = "the name did not resolve"
    elif isinstance(error, TimeoutError):
        why = "it took too long"
    else:
        why = os.strerror(number).lower() if number else "the connection failed"
    return Problem("upstream_unreachable", f"Could not connect: {why}.")
