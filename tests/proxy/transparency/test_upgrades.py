"""WebSockets, and other protocols that a connection may switch to."""

import asyncio
import random
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import aiohttp
import pytest
from aiohttp import web

from tests.proxy.test_tunnels import reload
from tests.proxy.transparency.site import (
    PROXIED,
    TO_A_TARGET,
    WAYS,
    Site,
    by_each,
    read_answer,
    read_head,
    same,
)
from tests.support.forwarding import echo, read_to_end
from tests.support.origin import reply
from tests.support.proxy import wait_until
from tests.support.waiting import until

OFFER = b"Connection: keep-alive, Upgrade\r\nUpgrade: tcp\r\n"
AGREED = reply(101, {"Connection": "Upgrade", "Upgrade": "tcp"}, length=False)
LARGE = random.Random(1).randbytes(1_000_000)
# aiohttp sends a whole URL for ws://, and a CONNECT for wss://.
WEBSOCKET_WAYS = ("direct", "reverse", "reverse, TLS", "whole URL", "CONNECT, TLS", "other host")


@pytest.fixture
async def backend():
    async def serve(request):
        if request.path == "/v1/embeddings":
            inputs = (await request.json())["input"]
            data = [{"index": n, "embedding": [len(text)]} for n, text in enumerate(inputs)]
            return web.json_response({"data": data}, headers={"Connection": "close"})
        if request.headers.get("Authorization") != "Bearer t":
            return web.Response(status=401, headers={"Connection": "close"})
        websocket = web.WebSocketResponse(protocols=["chat"])
        await websocket.prepare(request)
        await websocket.send_str(request.path_qs)
        async for message in websocket:
            if message.data == "bye":
                await websocket.close(code=4000)
            else:
                await websocket.send_bytes(message.data)
        return websocket

    runner = web.ServerRunner(web.Server(serve), shutdown_timeout=0.1)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    yield runner.addresses[0][1]
    await runner.cleanup()


@pytest.fixture
async def session():
    async with aiohttp.ClientSession() as session:
        yield session


def open_websocket(session, site, way, token="t"):
    scheme, proxy = "wss" if "TLS" in way else "ws", site.proxy
    url = f"{scheme}://127.0.0.1:{site.server_of(way).port}"
    if way.startswith("reverse"):
        url = proxy.urls["secure" if "TLS" in way else "plain"]
    return session.ws_connect(
        f"{url}/v1/realtime?model=m",
        proxy=None if way.startswith(("direct", "reverse")) else proxy.forward_url,
        ssl=site.trust,
        headers={"Authorization": f"Bearer {token}"},
        protocols=["chat"],
        compress=15,
    )


async def converse_by_each(session, site, pause=0):
    async def converse(way):
        with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
            await open_websocket(session, site, way, token="wrong")
        async with open_websocket(session, site, way) as websocket:
            greeting = await websocket.receive_str()
            await asyncio.sleep(pause)
            await websocket.send_bytes(LARGE)
            is_whole = await websocket.receive_bytes() == LARGE
            await websocket.send_str("bye")
            code = (await websocket.receive()).data
            agreed = websocket.protocol, websocket.compress
            return refusal.value.status, *agreed, greeting, is_whole, code

    results = await asyncio.gather(*map(converse, WEBSOCKET_WAYS))
    expected = 401, "chat", 15, "/v1/realtime?model=m", True, 4000
    assert dict(zip(WEBSOCKET_WAYS, results, strict=True)) == same(expected, WEBSOCKET_WAYS)


async def test_a_websocket_passes_on_every_port_and_outlasts_the_timeouts(
    authority, tmp_path, backend, session
):
    limits = {"client_timeout": "1s", "keepalive_timeout": "1s"}
    with Site(authority, tmp_path, {"limits": limits}, target={"timeout": "1s"}) as site:
        site.backend = backend
        await converse_by_each(session, site, pause=1.4)


async def test_a_websocket_passes_under_observe(authority, tmp_path, backend, session):
    with Site(authority, tmp_path, flags=["--observe"]) as site:
        site.backend = backend
        await converse_by_each(session, site)


async def test_open_websockets_delay_no_batch_are_bounded_and_end_with_a_drain(
    authority, tmp_path, backend, session
):
    async def embed(text):
        url, body = f"{site.proxy.urls['plain']}/v1/embeddings", {"model": "m", "input": text}
        async with session.post(url, json=body, headers={"Connection": "close"}) as answer:
            return answer.headers["Coalescer-Status"]

    window = {"mode": "fixed", "max_wait": "30s", "max_requests": 2}
    top, target = {"limits": {"max_connections": 7}}, {"max_in_flight": 1, "window": window}
    with Site(authority, tmp_path, top, target=target) as site:
        site.backend, proxy = backend, site.proxy
        websockets = [await open_websocket(session, site, way) for way in WEBSOCKET_WAYS[1:]]
        assert [proxy.metric(name) for name in ("in_flight", "open_tunnels")] == [0, 1]
        assert await asyncio.gather(embed("a"), embed("b")) == ["batched; size=2"] * 2

        await until(lambda: proxy.metric("connections") == 5, "the two callers to leave")
        websockets += [await open_websocket(session, site, "reverse") for _ in range(2)]
        with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
            await open_websocket(session, site, "reverse")
        assert refusal.value.status == 503

        proxy.process.send_signal(signal.SIGTERM)
        for websocket in websockets:
            assert len([message async for message in websocket]) == 1  # its greeting
        await asyncio.to_thread(proxy.process.wait, 30)
        assert proxy.events("stopped")[0]["all_work_finished"]


def agree_and_echo(connection):
    assert b"\r\nUpgrade: tcp\r\n" in read_head(connection)
    connection.sendall(AGREED + b"hello ")
    echo(connection)


@pytest.mark.parametrize("body", [b"", b"body "])
def test_any_protocol_passes_with_the_bytes_around_its_handshake(site, body):
    def client(way):
        near, base = site.connect(way)
        head = b"POST %b/a HTTP/1.1\r\nHost: a\r\n%bContent-Length: %d\r\n\r\n"
        with near, near.makefile("rb") as reader:
            near.sendall(head % (base, OFFER, len(body)) + body + b"early")
            lines = read_head(near).split(b"\r\n")
            return lines[0], b"Upgrade: tcp" in lines, reader.read(11 + len(body))

    site.script = agree_and_echo
    assert by_each(client) == same((b"HTTP/1.1 101 Scripted", True, b"hello " + body + b"early"))


def test_a_half_close_passes(site):
    def client(way):
        with site.send(way, lines=OFFER) as near, ThreadPoolExecutor() as pool:
            read_head(near)
            received = pool.submit(read_to_end, near)
            near.sendall(LARGE)
            near.shutdown(socket.SHUT_WR)
            return received.result() == b"hello " + LARGE + b"bye"

    site.script, ways = agree_and_echo, [way for way in WAYS if "TLS" not in way]
    assert by_each(client, ways) == same(True, ways)


def test_a_reader_that_stops_holds_the_writer_back_and_then_gets_all(site):
    held = threading.Semaphore(0)

    def flood(connection):
        read_head(connection)
        connection.sendall(AGREED)
        connection.settimeout(0.3)
        for _ in range(2000):
            try:
                connection.send(bytes(16_384))
            except TimeoutError:
                held.release()
                connection.settimeout(30)
                connection.send(bytes(16_384))
                break
        connection.sendall(b"end")

    def client(way):
        with site.send(way, lines=OFFER) as near:
            return held.acquire(timeout=30) and read_to_end(near)[-3:]

    site.script = flood
    for way in ("reverse", "reverse, TLS"):
        assert client(way) == b"end"


def test_what_follows_a_declined_offer_is_a_request_of_its_own(site):
    def decline(connection):
        head = read_head(connection)
        connection.sendall(reply(426, {"Connection": "close"}, head.split()[1]))

    def client(way):
        near, base = site.connect(way)
        head = b"GET %b/%b HTTP/1.1\r\nHost: a\r\n%b\r\n"
        with near:
            near.sendall(head % (base, b"1", OFFER) + head % (base, b"2", b"Connection: close\r\n"))
            return [answer[-2:] for answer in read_to_end(near).split(b"HTTP/1.1 426")[1:]]

    site.script, ways = decline, (*TO_A_TARGET, "other host")
    assert by_each(client, ways) == same([b"/1", b"/2"], ways)


def test_a_switch_that_nobody_asked_for_is_an_error(site):
    site.script = lambda connection: read_head(connection) and connection.sendall(AGREED)
    with site.send("reverse", b"DELETE") as near:
        assert read_answer(near)[0] == 502


def test_a_reload_closes_only_what_its_tunnel_rules_forbid(authority, tmp_path):
    with Site(authority, tmp_path) as site:
        site.script, proxy = agree_and_echo, site.proxy
        callers = {way: site.send(way, lines=OFFER) for way in PROXIED}
        for near in callers.values():
            assert read_head(near) and near.recv(6) == b"hello "
        targets = {name: t | {"dialect": "graph"} for name, t in proxy.config["targets"].items()}
        reload(proxy, targets=targets, forward=proxy.config["forward"] | {"tunnel": []})
        wait_until(lambda: proxy.metric("open_tunnels") == 0, "the tunnels to close")
        for way, near in callers.items():
            with near:
                if way in TO_A_TARGET:
                    near.sendall(b"x")
                    assert near.recv(1) == b"x"
