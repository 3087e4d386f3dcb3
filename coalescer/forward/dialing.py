"""Opening the far end of a tunnel, directly or through an outbound proxy."""

import asyncio
import contextlib
import ipaddress
import re
import socket
from collections.abc import Callable, Iterator

from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

from coalescer.config.addresses import Address, canonical_host
from coalescer.config.settings import proxy_address
from coalescer.errors import Problem
from coalescer.transport import descriptors
from coalescer.transport.upstream.client import proxy_credentials
from coalescer.transport.upstream.pool import connect_failure

CONNECT_SECONDS = 10.0  # a target's default `connect_timeout`
_MOST_HEAD_BYTES = 64 * 1024
_STATUS_LINE = re.compile(rb"HTTP/1\.[01] ([0-9]{3})")


async def resolve(address: Address) -> list[Address]:
    # RFC 6761 makes these loopback, but most C libraries would ask a name server.
    host = "127.0.0.1" if canonical_host(address.host).endswith(".localhost") else address.host
    loop = asyncio.get_running_loop()
    found = await loop.getaddrinfo(host, address.port, type=socket.SOCK_STREAM)
    return [Address(canonical_host(str(entry[4][0])), address.port) for entry in found]


class VettingResolver(AbstractResolver):
    """Gives a pool the very addresses that `vet` has passed, as a name's may change."""

    def __init__(self, vet: Callable[[list[Address]], None]) -> None:
        self._vet = vet

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        found = await resolve(Address(host, port))
        self._vet(found)
        return [
            ResolveResult(
                hostname=host,
                host=address.host,
                port=port,
                family=_family(address),
                proto=0,
                flags=socket.AI_NUMERICHOST,
            )
            for address in found
        ]

    async def close(self) -> None:
        pass


def reaches(called: Address, bound: Address) -> bool:
    """Whether a connection to the IP address `called` would arrive at a socket of this machine."""
    if called.port != bound.port:
        return False
    is_wildcard = ipaddress.ip_address(bound.host).is_unspecified
    return bound.receives(*called) or (is_wildcard and _is_on_this_machine(called))


async def dial(
    address: Address, proxy: str | None, vet: Callable[[list[Address]], None]
) -> tuple[socket.socket, bytes]:
    """A connection, and what has come on it already. `vet` may refuse what the name stands for."""
    try:
        async with asyncio.timeout(CONNECT_SECONDS):
            if proxy:
                with _closed_on_failure(await _connect(await resolve(proxy_address(proxy)))) as far:
                    return far, await _ask_for_tunnel(far, address, proxy)
            found = await resolve(address)
            vet(found)
            return await _connect(found), b""
    except (socket.gaierror, UnicodeError):
        raise _unreachable("the name did not resolve") from None
    except OSError as error:
        raise connect_failure(error) from None


async def _connect(addresses: list[Address]) -> socket.socket:
    *earlier, last = addresses
    for address in earlier:
        with contextlib.suppress(OSError):
            async with asyncio.timeout(CONNECT_SECONDS / min(len(addresses), 4)):
                return await _connect_to(address)
    return await _connect_to(last)


async def _connect_to(address: Address) -> socket.socket:
    with _closed_on_failure(descriptors.outbound_socket(_family(address))) as far:
        far.setblocking(False)
        far.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().sock_connect(far, tuple(address))
        return far


async def _ask_for_tunnel(far: socket.socket, address: Address, proxy: str) -> bytes:
    loop = asyncio.get_running_loop()
    headers = [("Host", str(address)), *proxy_credentials(URL(proxy))]
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers)
    await loop.sock_sendall(far, f"CONNECT {address} HTTP/1.1\r\n{lines}\r\n".encode())
    received = b""
    while b"\r\n\r\n" not in received and len(received) < _MOST_HEAD_BYTES:
        if not (piece := await loop.sock_recv(far, _MOST_HEAD_BYTES)):
            break
        received += piece
    head, blank_line, rest = received.partition(b"\r\n\r\n")
    status = _STATUS_LINE.match(head)
    if not (status and blank_line):
        raise _unreachable("the outbound proxy gave no HTTP answer")
    if not status[1].startswith(b"2"):
        raise _unreachable(f"the outbound proxy answered {status[1].decode()}")
    return rest


def _is_on_this_machine(address: Address) -> bool:
    """Only an address of this machine can be bound."""
    try:
        with socket.socket(_family(address), socket.SOCK_DGRAM) as probe:
            probe.bind((address.host, 0))
    except OSError:
        return False
    return True


def _family(address: Address) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address.host else socket.AF_INET


def _unreachable(why: str) -> Problem:
    return Problem("upstream_unreachable", f"Could not connect: {why}.")


@contextlib.contextmanager
def _closed_on_failure(far: socket.socket) -> Iterator[socket.socket]:
    try:
        yield far
    except BaseException:
        far.close()
        raise
