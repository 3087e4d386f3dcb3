"""One scripted server, and every way to reach it."""

import asyncio
import contextlib
import http.client
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

from tests.support.forwarding import TcpServer, join, open_tunnel, server_tls
from tests.support.proxy import Proxy

TO_A_TARGET = ("reverse", "reverse, TLS", "whole URL", "CONNECT", "CONNECT, TLS")
TO_ANOTHER_HOST = ("other host", "tunnel")
PROXIED = (*TO_A_TARGET, *TO_ANOTHER_HOST)
WAYS = ("direct", *PROXIED)
# The defaults, shrunk. To write them in the config would change what they mean.
SHORT_DEFAULTS = """
from coalescer.cli import main
from coalescer.config.settings import Forward, Target

for section, default in ((Target, 100.0), (Forward, 300.0)):
    defaults = section.__init__.__defaults__
    assert defaults.count(default) == 1
    section.__init__.__defaults__ = tuple(0.5 if each == default else each for each in defaults)
main()
"""


class Site(contextlib.ExitStack):
    """`script` gets each of the server's connections. TLS ways have TLS on both sides."""

    def __init__(self, authority, folder, top=None, forward=None, target=None, **options):
        super().__init__()
        self.script = self.backend = None
        self._tls = server_tls(authority, "127.0.0.1")
        self.plain = self.enter_context(TcpServer(lambda near: self._serve(near, None)))
        self.secure = self.enter_context(TcpServer(lambda near: self._serve(near, self._tls)))
        self.other = self.enter_context(TcpServer(lambda near: self._serve(near, None)))
        roots, pem = folder / "roots.pem", folder / "tls.pem"
        authority.cert_pem.write_to_path(roots)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        common = {"dialect": "embeddings", "listen": "127.0.0.1:0", **(target or {})}
        secure = {"upstream": f"https://127.0.0.1:{self.secure.port}", "ca_file": str(roots)}
        targets = {
            "plain": {**common, "upstream": self.plain.url},
            "secure": {**common, **secure, "tls": {"cert": str(pem), "key": str(pem)}},
        }
        forward = {"listen": "127.0.0.1:0", "ca_dir": str(folder / "ca"), **(forward or {})}
        config = {"targets": targets, "forward": forward, **(top or {})}
        self.proxy = self.enter_context(Proxy(config, **options))
        self.trust = ssl.create_default_context(cafile=roots)
        self.trust.load_verify_locations(folder / "ca/public/ca.pem")

    def _serve(self, near, tls):
        if self.backend:  # the port of a real server
            asyncio.run(join(near, self.backend, tls))
            return
        with tls.wrap_socket(near, server_side=True) if tls else near as connection:
            self.script(connection)

    def server_of(self, way):
        return self.secure if "TLS" in way else self.other if way in TO_ANOTHER_HOST else self.plain

    def connect(self, way):
        """A socket, and what goes before a path in a request on it."""
        server, urls, base = self.server_of(way), self.proxy.urls, ""
        if way.startswith(("CONNECT", "tunnel")):
            near, head = open_tunnel(self.proxy.forward_url, f"127.0.0.1:{server.port}")
            assert head.startswith(b"HTTP/1.1 200 "), head
        else:
            url = {"direct": server.url, "reverse": urls["plain"], "reverse, TLS": urls["secure"]}
            base = "" if way in url else server.url
            port = urlsplit(url.get(way, self.proxy.forward_url)).port
            near = socket.create_connection(("127.0.0.1", port), timeout=30)
        if "TLS" in way:
            near = self.trust.wrap_socket(near, server_hostname="127.0.0.1")
        return near, base.encode()

    def send(self, way, method=b"GET", uri=b"/a", lines=b"", body=b""):
        near, base = self.connect(way)
        length = b"Content-Length: %d\r\n" % len(body) if body else b""
        head = b"%b %b%b HTTP/1.1\r\nHost: a\r\n%b%b\r\n" % (method, base, uri, lines, length)
        with contextlib.suppress(ConnectionError, ssl.SSLError):  # the answer may be there anyway
            near.sendall(head + body)
        return near

    def ask(self, way, method=b"GET", **request):
        with self.send(way, method, **request) as near:
            return read_answer(near, method)


def read_answer(near, method=b"GET"):
    with http.client.HTTPResponse(near, method=method.decode()) as answer:
        answer.begin()
        return answer.status, answer.read()


def read_head(connection):
    head = b""
    while not head.endswith(b"\r\n\r\n") and (byte := connection.recv(1)):
        head += byte
    return head


def by_each(client, ways=WAYS):
    """What `client(way)` returns for each way. They all run at once."""
    with ThreadPoolExecutor(len(ways)) as pool:
        return dict(zip(ways, pool.map(client, ways), strict=True))


def same(result, ways=WAYS):
    return dict.fromkeys(ways, result)
