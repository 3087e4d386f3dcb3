"""What a failed connection means, and that no library repeats a write behind our back."""

import asyncio
import base64
import contextlib
import socket
import ssl

import pytest

from tests.support.client import Ask, connect, encode, read_answer, send, send_all
from tests.support.origin import Origin, chunk, closed_port, reply
from tests.support.proxy import Proxy
from tests.support.waiting import full_at, problem, until


@pytest.fixture
def tls(authority):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    return context


@pytest.fixture
def ca_file(authority, tmp_path):
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    return str(tmp_path / "ca.pem")


@pytest.fixture(scope="module")
def unreachable(tmp_path_factory):
    upstream = f"http://127.0.0.1:{closed_port()}"
    top = {"forward": {"listen": "127.0.0.1:0", "ca_dir": str(tmp_path_factory.mktemp("ca"))}}
    with Proxy.to("graph", upstream, prefix="/api", top=top) as proxy:
        yield proxy


def breaks_on(target):
    return lambda request: None if request.target.endswith(target) else reply()


@pytest.mark.parametrize("path", ["/direct/x", "/v1.0/users/x"])
@pytest.mark.parametrize(
    ("method", "headers", "body"),
    [
        ("DELETE", {}, None),
        ("PUT", {}, {"a": 1}),
        ("PUT", {}, b""),
        ("POST", {}, {"a": 1}),
        ("GET", {"X-HTTP-Method": "DELETE"}, None),
    ],
)
async def test_a_write_on_a_reused_connection_that_breaks_is_not_repeated(
    path, method, headers, body
):
    with Origin(breaks_on(b"/x")) as origin, Proxy.to("graph", origin.url) as proxy:
        await send(proxy.url, Ask("GET", "/warm"))
        answer = await send(proxy.url, Ask(method, path, headers, body))
        assert proxy.metric("unknown_outcomes_total") == 1
    warm, write = origin.requests
    assert write.connection is warm.connection
    assert problem(answer) == (502, "upstream_broke", "unknown")


async def test_a_read_that_breaks_is_sent_once_more():
    with Origin(breaks_on(b"/x")) as origin, Proxy.to("graph", origin.url) as proxy:
        assert (await send(proxy.url, Ask("GET", "/x"))).status == 502
        assert len(origin.requests) == 2
        origin.script = lambda _: None if len(origin.requests) == 3 else reply()
        assert (await send(proxy.url, Ask("GET", "/x"))).status == 200


@pytest.mark.parametrize("ask", [Ask("POST", "/v1.0/users", {}, {}), Ask("PUT", "/file", {}, b"x")])
async def test_a_refused_connection_means_not_run(ask):
    with Proxy.to("graph", f"http://127.0.0.1:{closed_port()}") as proxy:
        answer = await send(proxy.url, ask)
    assert problem(answer) == (502, "upstream_unreachable", "not_run")
    assert "connection refused" in answer.json()["detail"]


async def test_an_answer_that_is_not_http_means_unknown():
    with Origin(lambda _: b"gibberish\r\n\r\n") as origin, Proxy.to("graph", origin.url) as proxy:
        assert problem(await send(proxy.url, Ask("DELETE", "/a")))[::2] == (502, "unknown")


async def test_https_is_verified(tls, ca_file):
    write = Ask("DELETE", "/a")
    with Origin(tls=tls) as origin:
        with Proxy.to("graph", origin.url) as proxy:
            assert problem(await send(proxy.url, write)) == (502, "upstream_tls", "not_run")
        with Proxy.to("graph", f"https://localhost:{origin.port}", ca_file=ca_file) as proxy:
            assert problem(await send(proxy.url, write)) == (502, "upstream_tls", "not_run")
        assert origin.requests == []
        with Proxy.to("graph", origin.url, ca_file=ca_file) as proxy:
            assert (await send(proxy.url, write)).status == 200


async def test_an_idle_connection_is_retired():
    with Origin() as origin, Proxy.to("graph", origin.url, idle_timeout="100ms") as proxy:
        await send(proxy.url, Ask("GET", "/a"))
        await until(lambda: origin.closed_connections == 1, "the idle connection to close")
        assert (await send(proxy.url, Ask("DELETE", "/a"))).status == 200


async def test_plain_http_goes_through_an_outbound_proxy():
    with Origin() as egress:
        through = f"http://user:hush@127.0.0.1:{egress.port}"
        with Proxy.to("graph", "http://service.invalid", proxy=through) as proxy:
            for _ in range(2):
                await send(proxy.url, Ask("GET", "/a?b=%2f"))
    assert [r.target for r in egress.requests] == [b"http://service.invalid/a?b=%2f"] * 2
    for request in egress.requests:
        assert request.header("proxy-authorization") == b"Basic " + base64.b64encode(b"user:hush")


async def test_https_is_tunnelled_through_an_outbound_proxy(tls, ca_file):
    tunnels, allow = [], False

    async def pipe(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while data := await reader.read(65536):
                writer.write(data)

    async def tunnel(reader, writer):
        tunnels.append((await reader.readuntil(b"\r\n\r\n")).split()[:2])
        writer.write(reply(200, length=False) if allow else reply(407))
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", origin.port)
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    egress = await asyncio.start_server(tunnel, "127.0.0.1", 0)
    through = f"http://user:hush@127.0.0.1:{egress.sockets[0].getsockname()[1]}"
    with Origin(tls=tls) as origin:
        with Proxy.to("graph", origin.url, proxy=through, ca_file=ca_file) as proxy:
            refused = await send(proxy.url, Ask("DELETE", "/a"))
            allow = True
            assert (await send(proxy.url, Ask("DELETE", "/a"))).status == 200
        egress.close()
    assert problem(refused) == (502, "upstream_unreachable", "not_run")
    assert tunnels[-1] == [b"CONNECT", b"127.0.0.1:%d" % origin.port]
    assert origin.requests[0].header("proxy-authorization") is None


async def test_what_an_idle_connection_says_is_not_the_next_caller_s_answer():
    with (
        Origin(lambda request: reply(body=request.target)) as origin,
        Proxy.to("graph", origin.url) as proxy,
    ):
        await send(proxy.url, Ask("GET", "/first"))
        origin.requests[0].connection.sendall(reply(body=b"unasked"))
        await asyncio.sleep(0.2)
        assert (await send(proxy.url, Ask("DELETE", "/second"))).body == b"/second"


async def test_an_upstream_may_answer_before_an_upload_ends():
    async def refuse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(reply(413))
        await done.wait()

    done, server = asyncio.Event(), await asyncio.start_server(refuse, "127.0.0.1", 0)
    with Proxy.to("graph", f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}") as proxy:
        reader, writer = await connect(proxy.url)
        writer.write(encode(Ask("PUT", "/file", {}, bytes(50_000_000)), "proxy"))
        await writer.drain()  # like most clients, it reads nothing until it has sent everything
        answer = await read_answer(reader)
    done.set()
    server.close()
    assert (answer.status, answer.header("connection")) == (413, "close")


async def test_a_refusal_of_an_expected_upload_reaches_the_caller_before_any_body_is_asked_for():
    async def refuse(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(reply(401))
        writer.close()

    server = await asyncio.start_server(refuse, "127.0.0.1", 0)
    with Proxy.to("graph", f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}") as proxy:
        reader, writer = await connect(proxy.url)
        ask = Ask("PUT", "/file", {"Expect": "100-continue", "Content-Length": 8_000_000})
        writer.write(encode(ask, "proxy"))
        assert (await reader.readline()).split()[1] == b"401"
    server.close()


async def test_a_transfer_coding_that_cannot_be_passed_on_is_an_error():
    odd = reply(200, {"Transfer-Encoding": "gzip, chunked"}, b"0\r\n\r\n", length=False)
    with Origin(lambda _: odd) as origin, Proxy.to("graph", origin.url) as proxy:
        assert problem(await send(proxy.url, Ask("GET", "/a")))[:2] == (502, "upstream_broke")


@pytest.mark.parametrize("chunked", [False, True])
async def test_https_downloads_that_end_with_a_bare_close_are_whole_for_a_slow_caller(
    tls, ca_file, chunked
):
    def download(request):
        size = int(request.target[1:])
        if chunked:
            body = chunk(bytes(100)) * (size // 100) + chunk(b"")
            yield reply(200, {"Transfer-Encoding": "chunked"}, body, length=False)
        else:
            yield reply(body=bytes(size))
        request.connection.shutdown(socket.SHUT_WR)

    async def fetch_slowly(size):
        reader, writer = await connect(proxy.url)
        writer.write(encode(Ask("GET", f"/{size}"), "proxy"))
        await asyncio.sleep(1)
        with contextlib.closing(writer):
            return len((await read_answer(reader)).body)

    # Somewhere in this range the answer just fills the buffers between the two ends.
    sizes = range(2_500_000, 6_000_000, 100_000)
    with Origin(download, tls) as origin, Proxy.to("graph", origin.url, ca_file=ca_file) as proxy:
        assert await asyncio.gather(*map(fetch_slowly, sizes)) == [*sizes]


async def test_a_kept_connection_that_has_closed_does_not_use_up_a_read_s_resend():
    def script(request):
        is_kept = [each.connection for each in origin.requests].count(request.connection) > 1
        if b"$batch" in request.target:
            return reply(400)
        return None if is_kept else reply(body=request.target)

    asks = [Ask("GET", f"/v1.0/users/{n}") for n in range(3)]
    with Origin(script) as origin, Proxy.to("graph", origin.url, window=full_at(3)) as proxy:
        for _ in range(2):
            answers = await send_all(proxy.url, asks)
            assert [answer.body.decode() for answer in answers] == [ask.target for ask in asks]


@pytest.mark.parametrize(
    "framing", [{"Transfer-Encoding": "chunked"}, {}], ids=["chunks", "length"]
)
@pytest.mark.parametrize("port", ["main", "unrouted", "other host"])
async def test_a_body_that_nobody_read_does_not_block_the_next_request(unreachable, framing, port):
    proxy = unreachable
    url, start = {
        "main": (proxy.url, "/api"),
        "unrouted": (proxy.url, "/nowhere"),
        "other host": (proxy.forward_url, proxy.forward_url),
    }[port]
    body = chunk(bytes(70_000)) + chunk(b"") if framing else bytes(70_000)
    reader, writer = await connect(url)
    writer.write(encode(Ask("POST", f"{start}/file", framing, body), "proxy"))
    first = await read_answer(reader)
    if first.header("connection") != "close":
        writer.write(encode(Ask("GET", f"{start}/file"), "proxy"))
        assert (await asyncio.wait_for(read_answer(reader), 30)).status == first.status
    writer.close()
    assert first.status == {"main": 502, "unrouted": 404, "other host": 403}[port]
    await until(lambda: proxy.metric("connections") == 0, "the connection to close")
