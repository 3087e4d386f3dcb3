"""The settings for other hosts, and what a reload of them does."""

import asyncio
import base64
import contextlib
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest

from coalescer.config.addresses import Address
from coalescer.config.build import build
from coalescer.forward import dialing
from coalescer.forward.listener import ForwardListener
from coalescer.forward.port import ForwardPort
from coalescer.proxy.reporting.metrics import REASONS
from coalescer.proxy.service import Service
from coalescer.telemetry.metrics import Metrics
from coalescer.transport.downstream.occupancy import Occupancy
from coalescer.transport.memory import ReplyMemory
from coalescer.transport.upstream.client import Upstream
from tests.support.client import Ask, encode, send_bytes
from tests.support.forwarding import (
    OutboundProxy,
    TcpServer,
    connect_status,
    open_tunnel,
)
from tests.support.origin import Origin
from tests.support.proxy import wait_until
from tests.support.waiting import problem

from .test_tunnels import forwarding, get, mirror, reload

__all__ = ["mirror"]


@pytest.fixture(scope="module")
def reloadable(tmp_path_factory):
    """A second proxy, for tests that change its settings."""
    with forwarding(tmp_path_factory.mktemp("reloadable")) as proxy:
        first = proxy.config

        @contextlib.contextmanager
        def use(top=None, **settings):
            changes = first | {"forward": first["forward"] | settings} | (top or {})
            proxy.forward_url = reload(proxy, **changes)["forward"]
            yield proxy
            wait_until(lambda: proxy.metric("open_tunnels") == 0, "its tunnels to close")

        yield use


async def test_off_loopback_only_listed_hosts_are_reached_and_never_its_own_ports(
    reloadable, mirror
):
    with reloadable(listen="0.0.0.0:0") as proxy, Origin() as origin:
        url, plain = proxy.forward_url, f"http://a.localhost:{origin.port}/"
        before = proxy.metric("tunnels_total", result="refused")
        assert connect_status(url, mirror) == 403
        refused = await get(proxy, plain)
        assert problem(refused) == (403, "tunnel_refused", "not_run")
        assert "`forward.tunnel`" in refused.json()["detail"]
        assert connect_status(url, "graph.localhost:443") == 200
        assert proxy.metric("tunnels_total", result="refused") == before + 2
        assert not origin.requests

        reload(
            proxy, forward=proxy.config["forward"] | {"tunnel": ["*.localhost:*", "127.0.0.1:*"]}
        )
        assert connect_status(url, mirror) == 200
        assert (await get(proxy, plain)).status == 200
        for own in (url, proxy.url, proxy.admin_url):
            for host in ("127.0.0.1", "me.localhost"):
                to = f"{host}:{urlsplit(own).port}"
                assert connect_status(url, to) == 403
                assert "own ports" in (await get(proxy, f"http://{to}/")).json()["detail"]


def test_limits_and_reloads(reloadable, mirror):
    def is_alive(near):
        with contextlib.suppress(ConnectionError):
            near.sendall(b"x")
            return near.recv(1) == b"x"
        return False

    other = mirror.replace("echo.", "other.")
    with reloadable(max_tunnels=2) as proxy:
        url, forward = proxy.forward_url, proxy.config["forward"]
        (kept, _), (dropped, _) = open_tunnel(url, mirror), open_tunnel(url, other)
        with kept, dropped:
            assert connect_status(url, mirror) == 503
            reload(proxy, forward=forward | {"tunnel": [mirror], "tunnel_idle_timeout": "200ms"})
            assert (is_alive(kept), is_alive(dropped)) == (True, False)
            assert connect_status(url, other) == 403
            with open_tunnel(url, mirror)[0] as silent:
                assert silent.recv(1) == b""

            assert reload(proxy, forward=None)["forward"] is None
            assert is_alive(kept)
            with pytest.raises(ConnectionRefusedError):
                open_tunnel(url, mirror)
        wait_until(lambda: proxy.metric("open_tunnels") == 0, "the last tunnel to close")
        assert connect_status(reload(proxy, forward=forward)["forward"], other) == 200


async def test_an_outbound_proxy_carries_both_kinds(reloadable, mirror):
    with OutboundProxy() as outbound:
        with_password = outbound.url.replace("//", "//me:p%40ss@")
        with reloadable(proxy=with_password) as proxy:
            url = proxy.forward_url
            with open_tunnel(url, mirror, b"x")[0] as near:
                assert near.recv(1) == b"x"
            assert (await get(proxy, "http://a.localhost/b")).body == b"outbound"
            refused = await send_bytes(url, b"CONNECT forbidden.localhost:443 HTTP/1.1\r\n\r\n")
            assert "the outbound proxy answered 407" in refused.json()["detail"]
            assert connect_status(url, f"me.localhost:{urlsplit(url).port}") == 403
    assert outbound.asked == [mirror, "http://a.localhost/b", "forbidden.localhost:443"]
    credentials = f"Proxy-Authorization: Basic {base64.b64encode(b'me:p@ss').decode()}\r\n"
    assert all(credentials in head for head in outbound.heads)


def test_new_rules_hold_for_a_tunnel_that_is_being_dialled(reloadable):
    asked, go = threading.Event(), threading.Event()

    def slow_outbound_proxy(connection):
        connection.recv(1 << 16)
        asked.set()
        go.wait(60)
        connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n")

    with (
        TcpServer(slow_outbound_proxy) as outbound,
        reloadable(proxy=outbound.url) as proxy,
        ThreadPoolExecutor() as pool,
    ):
        status = pool.submit(connect_status, proxy.forward_url, "a.localhost:443")
        assert asked.wait(30)
        reload(proxy, forward=proxy.config["forward"] | {"tunnel": []})
        go.set()
        assert status.result() == 403


def test_new_rules_hold_for_the_tunnels_of_a_port_that_has_moved(reloadable, mirror):
    with reloadable() as proxy, open_tunnel(proxy.forward_url, mirror, b"x")[0] as near:
        assert near.recv(1) == b"x"
        reload(proxy, forward=proxy.config["forward"] | {"listen": "localhost:0", "tunnel": []})
        with contextlib.suppress(ConnectionResetError):
            near.sendall(b"x")
            assert near.recv(1) == b""


async def test_a_host_that_two_servers_share_is_served_as_neither(reloadable):
    with Origin() as one, Origin() as two, OutboundProxy() as outbound:
        targets = {
            name: {"dialect": "graph", "upstream": up.url, "host": "gate.localhost"}
            | {"prefix": f"/{name}"}
            for name, up in (("v1.0", one), ("beta", two))
        }
        with reloadable({"targets": targets}, proxy=outbound.url) as proxy:
            assert (await get(proxy, "http://gate.localhost/beta/me")).body == b"outbound"
    assert one.requests == two.requests == []


async def test_a_plain_request_goes_only_to_addresses_that_were_checked(tmp_path, monkeypatch):
    target = {"dialect": "graph", "upstream": "http://graph.localhost"}
    config = build({"targets": {"api": target}, "forward": {"ca_dir": str(tmp_path)}})
    metrics, hosts = Metrics(REASONS), ["127.0.0.2", "127.0.0.1"]
    listener = ForwardListener(
        socket.create_server(("127.0.0.1", 0)), Occupancy(), ReplyMemory(1 << 20)
    )
    port = ForwardPort(config, config.forward)
    port.open(listener, [], {}, Service.passthrough([], listener.memory), metrics)

    async def changes_its_answer(address):
        return [Address(hosts.pop(0), address.port)]

    monkeypatch.setattr(dialing, "resolve", changes_its_answer)
    ask = Ask("GET", f"http://fickle.localhost:{listener.address.port}/")
    answer = await send_bytes(port.url, encode(ask, "fickle.localhost"))
    listener.stop_accepting()
    listener.abandon()
    while listener.connections:
        await asyncio.sleep(0.01)
    await Upstream.all_closed()
    assert problem(answer) == (403, "tunnel_refused", "not_run")
