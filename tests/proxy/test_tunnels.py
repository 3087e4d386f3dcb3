"""Hosts that are no target's: tunnels, plain requests, and the rules for both."""

import random
import signal
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from tests.support.client import Ask, connect, encode, read_answer, send_bytes
from tests.support.forwarding import (
    TcpServer,
    connect_status,
    echo,
    open_tunnel,
    read_to_end,
    server_tls,
)
from tests.support.origin import Origin, chunk, closed_port, reply, reset
from tests.support.proxy import Proxy, wait_until
from tests.support.waiting import problem


def forwarding(folder, env=None, top=None, **settings):
    forward = {"listen": "127.0.0.1:0", "ca_dir": str(folder / "ca"), **settings}
    top = {"forward": forward, **(top or {})}
    return Proxy.to("graph", "https://graph.localhost", top=top, env=env)


def reload(proxy, **changes):
    done = len(proxy.events("reloaded"))
    proxy.write_config(proxy.config | changes)
    proxy.process.send_signal(signal.SIGHUP)
    wait_until(lambda: len(proxy.events("reloaded")) > done, "the reload")
    return proxy.events("reloaded")[-1]


async def get(proxy, url, **options):
    forward_url = f"http://127.0.0.1:{urlsplit(proxy.forward_url).port}"
    return await send_bytes(forward_url, encode(Ask("GET", url, **options), "ignored.localhost"))


@pytest.fixture(scope="module")
def proxy(authority, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tunnels")
    authority.cert_pem.write_to_path(folder / "roots.pem")
    with forwarding(folder, {"SSL_CERT_FILE": str(folder / "roots.pem")}) as proxy:
        yield proxy
        wait_until(lambda: proxy.metric("open_tunnels") == proxy.metric("connections") == 0, "rest")


@pytest.fixture(scope="module")
def mirror():
    with TcpServer(echo) as server:
        yield f"echo.localhost:{server.port}"


def test_a_tunnelled_host_shows_its_own_certificate(proxy, authority):
    own, tls, trust = (
        authority.issue_cert("login.localhost"),
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        ssl.create_default_context(),
    )
    own.configure_cert(tls)
    authority.configure_trust(trust)
    with Origin(tls=tls) as login:
        near, _ = open_tunnel(proxy.forward_url, f"login.localhost:{login.port}")
        with trust.wrap_socket(near, server_hostname="login.localhost") as secure:
            shown = secure.getpeercert(binary_form=True)
    assert shown == ssl.PEM_cert_to_DER_cert(own.cert_chain_pems[0].bytes().decode())


def test_bytes_pass_untouched_early_ones_and_a_half_close_included(proxy, mirror):
    def counts():
        passed = [proxy.metric("tunnel_bytes_total", direction=way) for way in ("up", "down")]
        return [*passed, proxy.metric("tunnels_total", result="opened")]

    wait_until(lambda: proxy.metric("open_tunnels") == 0, "earlier tunnels to close")
    data, before = random.Random(1).randbytes(3_000_000), counts()
    near, head = open_tunnel(proxy.forward_url, mirror, early=data[:100])
    assert head == b"HTTP/1.1 200 Connection established\r\n\r\n"
    assert proxy.metric("open_tunnels") == 1
    with near, ThreadPoolExecutor() as pool:
        received = pool.submit(read_to_end, near)
        near.sendall(data[100:])
        near.shutdown(socket.SHUT_WR)
        assert received.result() == data + b"bye"
    wait_until(lambda: proxy.metric("open_tunnels") == 0, "the tunnel to close")
    assert [a - b for a, b in zip(counts(), before, strict=True)] == [len(data), len(data) + 3, 1]


def test_the_server_may_speak_first_and_finish_first(proxy):
    heard = []

    def greet(connection):
        connection.sendall(b"hello")
        connection.shutdown(socket.SHUT_WR)
        heard.append(read_to_end(connection))

    with TcpServer(greet) as server:
        near, _ = open_tunnel(proxy.forward_url, f"a.localhost:{server.port}")
        with near:
            assert read_to_end(near) == b"hello"
            near.sendall(b"still here")
        assert wait_until(lambda: heard, "the server's read") == [b"still here"]


def test_a_reader_that_stops_holds_the_writer_back(proxy):
    is_held = threading.Event()

    def flood(connection):
        connection.settimeout(0.5)
        try:
            for _ in range(200):
                connection.sendall(bytes(1 << 20))
        except TimeoutError:
            is_held.set()

    with TcpServer(flood) as server:
        near, _ = open_tunnel(proxy.forward_url, f"a.localhost:{server.port}")
        with near:
            assert is_held.wait(30)


def test_a_reset_stays_a_reset(proxy):
    with TcpServer(lambda connection: connection.recv(1) and reset(connection)) as server:
        near, _ = open_tunnel(proxy.forward_url, f"a.localhost:{server.port}")
        with near, pytest.raises(ConnectionResetError):
            near.sendall(b"x")
            near.recv(1)


async def test_a_host_that_is_down_fails_a_connect_and_is_logged(proxy):
    to, before = f"a.localhost:{closed_port()}", proxy.metric("tunnels_total", result="failed")
    connected = await send_bytes(proxy.forward_url, f"CONNECT {to} HTTP/1.1\r\n\r\n".encode())
    assert problem(connected) == (502, "upstream_unreachable", "not_run")
    assert "connection refused" in connected.json()["detail"]
    reader, writer = await connect(proxy.forward_url)
    writer.write(encode(Ask("GET", f"http://{to}/?secret"), to))
    assert await reader.read() == b""
    assert proxy.metric("tunnels_total", result="failed") == before + 2
    assert proxy.events("tunnel_failed")[0]["to"] == to
    assert "secret" not in proxy.log_text


async def test_plain_requests_are_passed_on_each_to_its_own_host(proxy, authority):
    def answer(request):
        head = reply(200, {"Transfer-Encoding": "chunked", "Location": "/x"}, length=False)
        return head + chunk(request.target + request.body) + chunk(b"")

    with Origin(answer) as one, Origin(answer, server_tls(authority, "b.localhost")) as two:
        reader, writer = await connect(proxy.forward_url)
        for origin, base in [(one, "http://a.localhost"), (two, "https://b.localhost")] * 2:
            headers = {"Proxy-Authorization": "Basic eDp5", "Authorization": "Bearer t"}
            ask = Ask("POST", f"{base}:{origin.port}/a%2f?b", headers, b"x" * 200_000)
            writer.write(encode(ask, "ignored.localhost"))
            got, seen = await read_answer(reader), origin.requests[-1]
            assert (got.body, got.header("location")) == (b"/a%2f?b" + ask.body, "/x")
            assert seen.header("host").decode() == urlsplit(ask.target).netloc
            assert seen.header("authorization") == b"Bearer t"
            assert seen.header("proxy-authorization") is None
        writer.close()
        wrong_name = await get(proxy, f"https://c.localhost:{two.port}/")
        assert problem(wrong_name)[1] == "upstream_tls"


SELF = ("127.0.0.1", "localhost", "LOCALHOST.", "me.localhost", "127.1", "0x7f000001", "2130706433")


@pytest.mark.parametrize("host", [*SELF, "0.0.0.0", "[::ffff:127.0.0.1]"])
async def test_it_never_tunnels_to_itself(proxy, host):
    to = f"{host}:{urlsplit(proxy.forward_url).port}"
    assert connect_status(proxy.forward_url, to) == 403
    assert problem(await get(proxy, f"http://{to}/"))[:2] == (403, "tunnel_refused")


async def test_a_local_caller_may_read_the_admin_port_through_it(proxy):
    assert (await get(proxy, f"{proxy.admin_url}/healthz")).body == b"ok\n"


@pytest.mark.parametrize("answers", [True, False])
def test_a_drain_waits_for_a_tunnels_answer_until_its_timeout(tmp_path, answers):
    asked, go = threading.Event(), threading.Event()

    def slow(connection):
        connection.recv(1)
        asked.set()
        go.wait(60)
        connection.sendall(b"answer")

    top = {"drain": {"timeout": "25s" if answers else "100ms"}}
    with TcpServer(slow) as server, forwarding(tmp_path, top=top) as proxy:
        with open_tunnel(proxy.forward_url, f"a.localhost:{server.port}", b"?")[0] as near:
            assert asked.wait(30)
            proxy.process.send_signal(signal.SIGTERM)
            wait_until(lambda: proxy.events("draining"), "the drain")
            if answers:
                assert proxy.metric("open_tunnels") == 1
                go.set()
                assert read_to_end(near) == b"answer"
            else:
                with pytest.raises(ConnectionResetError):
                    near.recv(1)
        proxy.process.wait(30)
        go.set()
        assert proxy.events("stopped")[0]["all_work_finished"] is answers
