"""Clients of the forward port, and the servers that its tests put behind it."""

import asyncio
import contextlib
import os
import socket
import ssl
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

from tests.support.client import connect, encode, read_answer
from tests.support.origin import Origin

ROOT = Path(__file__).parents[2]
BUNDLE_VARIABLES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS")


def server_tls(authority, *hosts):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(*hosts).configure_cert(context)
    return context


def strict_trust(ca_file):
    """As Python verifies from 3.13 on."""
    context = ssl.create_default_context(cafile=ca_file)
    context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def open_tunnel(proxy_url, to, early=b""):
    """A blocking socket that has sent a CONNECT, and the head of the answer."""
    url = urlsplit(proxy_url)
    near = socket.create_connection(("127.0.0.1", url.port), timeout=30)
    near.sendall(f"CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n\r\n".encode() + early)
    head = b""
    while not head.endswith(b"\r\n\r\n") and (byte := near.recv(1)):
        head += byte
    return near, head


def connect_status(proxy_url, to):
    near, head = open_tunnel(proxy_url, to)
    near.close()
    return int(head.split()[1])


def read_to_end(near):
    return b"".join(iter(lambda: near.recv(1 << 20), b""))


@contextlib.asynccontextmanager
async def through(proxy_url, to, trust=None):
    """A connection to `to` by CONNECT, as a function that asks and returns the answer."""
    reader, writer = await connect(proxy_url)

    async def ask(request):
        writer.write(encode(request, to))
        return await read_answer(reader, request.method)

    try:
        writer.write(f"CONNECT {to} HTTP/1.1\r\n\r\n".encode())
        assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200 ")
        if trust:
            await writer.start_tls(trust, server_hostname=to.rpartition(":")[0])
        yield ask
    finally:
        writer.close()


async def ask_through(proxy_url, to, request, trust=None):
    async with through(proxy_url, to, trust) as ask:
        return await ask(request)


class TcpServer(Origin):
    """Its script gets each connection itself, and not the requests on it."""

    def finish_request(self, connection, _address):
        with contextlib.suppress(OSError):
            self.script(connection)


def echo(connection):
    """Repeats what it gets, and has a last word after the other side's end."""
    while piece := connection.recv(1 << 16):
        connection.sendall(piece)
    connection.sendall(b"bye")


async def join(connection, port, tls=None):
    async def copy(reader, writer):
        with contextlib.suppress(OSError):
            while piece := await reader.read(1 << 16):
                writer.write(piece)
                await writer.drain()
        writer.close()

    loop, near = asyncio.get_running_loop(), asyncio.StreamReader()
    transport, protocol = await loop.connect_accepted_socket(
        lambda: asyncio.StreamReaderProtocol(near), connection.dup(), ssl=tls
    )
    to_near = asyncio.StreamWriter(transport, protocol, near, loop)
    far, to_far = await asyncio.open_connection("127.0.0.1", port)
    await asyncio.gather(copy(near, to_far), copy(far, to_near))
    transport.abort()


def tls_front(port, tls):
    """Gives TLS to a server that has none."""
    return TcpServer(lambda connection: asyncio.run(join(connection, port, tls)))


class OutboundProxy(TcpServer):
    """Tunnels any name to loopback, and answers other requests itself. `heads` has them all."""

    def __init__(self):
        super().__init__(self._answer)
        self.heads = []

    @property
    def asked(self):
        return [head.split()[1] for head in self.heads]

    def _answer(self, connection):
        head = ""
        while not head.endswith("\r\n\r\n"):
            if not (byte := connection.recv(1)):
                return
            head += byte.decode()
        self.heads.append(head)
        method, target, *_ = head.split()
        if method != "CONNECT":
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\noutbound")
        elif target.startswith("forbidden."):
            connection.sendall(b"HTTP/1.1 407 No\r\nContent-Length: 0\r\n\r\n")
        else:
            connection.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            asyncio.run(join(connection, int(target.rpartition(":")[2])))


def environment(**variables):
    """This process's, less its proxies and its CA bundles."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and name not in BUNDLE_VARIABLES
    }
    return {**kept, "PYTHONPATH": str(ROOT), **{k: str(v) for k, v in variables.items()}}


def run_command(*arguments):
    return [sys.executable, "-m", "coalescer", "run", *map(str, arguments)]


def finish(command, env, **options):
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=150, **options)
