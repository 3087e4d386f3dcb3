"""What is not batched passes through unchanged."""

import asyncio
import gzip
import logging
import re
import socket
import threading
import time

import httpbin
import pytest
from werkzeug.serving import make_server

from tests.support.client import Ask, connect, encode, read_answer, send, send_bytes
from tests.support.origin import Origin, chunk, closed_port, reply, reset
from tests.support.proxy import Proxy
from tests.support.waiting import problem, until

PER_HOP = {"connection", "date", "via", "coalescer-status", "transfer-encoding"}
CHUNKED = {"Transfer-Encoding": "chunked"}


@pytest.fixture(scope="module")
def both_ways():
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, httpbin.app, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.port}"
    with Proxy.to("graph", url) as proxy:
        yield url, proxy.url
    server.shutdown()


def essence(answer):
    body = answer.body
    if body and answer.header("content-encoding") == "gzip":
        body = gzip.decompress(body)
    return answer.status, [h for h in answer.headers if h[0] not in PER_HOP], body


@pytest.mark.parametrize(
    "ask",
    [
        Ask("GET", "/get?a=%41&b=+&a=2", {"Accept": "x/y", "User-Agent": "test"}),
        Ask("HEAD", "/bytes/100?seed=1"),
        Ask("GET", "/status/204"),
        Ask("GET", "/status/418"),
        Ask("GET", "/etag/abc", {"If-None-Match": '"abc"'}),
        Ask("GET", "/stream-bytes/50000?seed=1&chunk_size=999"),
        Ask("GET", "/stream/5"),
        Ask("GET", "/gzip", {"Accept-Encoding": "gzip"}),
        Ask("GET", "/deflate"),
        Ask("GET", "/brotli"),
        Ask("GET", "/redirect/2"),
        Ask("GET", "/redirect-to?url=https://elsewhere.example/&status_code=307"),
        Ask("GET", "/response-headers?X-Twice=1&X-Twice=2"),
        Ask("GET", "/headers", [("X-Twice", "1"), ("x-twice", "2")]),
        Ask("GET", "/cookies/set?a=1&b=2"),
        Ask("GET", "/cookies"),
        Ask("GET", "/cookies", {"Cookie": 'b="x y"; a=1'}),
        Ask("GET", "/range/100", {"Range": "bytes=10-19"}),
        Ask("POST", "/post", {"Content-Type": "text/plain"}, bytes(range(256))),
        Ask("POST", "/post", {"Content-Encoding": "gzip"}, gzip.compress(b"a", mtime=0)),
        Ask("POST", "/post", CHUNKED, chunk(b"one") + chunk(b"two") + chunk(b"")),
        Ask("PUT", "/put", {"Expect": "100-continue"}, b"body"),
        Ask("DELETE", "/delete"),
    ],
    ids=lambda ask: f"{ask.method} {ask.target[:24]}",
)
async def test_httpbin_answers_the_same_either_way(both_ways, ask):
    direct, forwarded = [await send(url, ask) for url in both_ways]
    assert essence(forwarded) == essence(direct)
    assert forwarded.how.startswith("direct; reason=")


@pytest.mark.parametrize("path", ["/bytes/10?seed=1", "/stream-bytes/3000?seed=1"])
async def test_an_http_1_0_caller_gets_no_chunks(both_ways, path):
    request = f"GET {path} HTTP/1.0\r\n\r\n".encode()
    direct, forwarded = [await send_bytes(url, request) for url in both_ways]
    assert essence(forwarded) == essence(direct)
    assert forwarded.header("transfer-encoding") is None


@pytest.mark.parametrize("path", ["/upload", "/v1.0/users"])
async def test_a_caller_that_waits_for_100_continue_gets_it(path):
    headers = {"Expect": "100-continue", "Content-Type": "application/json", "Content-Length": 2}
    with Origin() as origin, Proxy.to("graph", origin.url) as proxy:
        reader, writer = await connect(proxy.url)
        writer.write(encode(Ask("POST", path, headers), "proxy"))
        assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        writer.write(b"{}")
        assert (await read_answer(reader)).status == 200
        assert origin.requests[0].body == b"{}"


async def test_only_host_and_via_are_added_and_odd_bytes_survive():
    sent = [("x-ms-meta-MiXed", "caf\xe9"), ("X-Utf8", "caf\xc3\xa9"), ("X-A", "1"), ("x-a", "2")]
    hops = [("Connection", "X-Hop"), ("X-Hop", "1"), ("TE", "trailers"), ("Coalescer-Bypass", "1")]
    answered = [("X-Name", "caf\xe9"), ("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")]
    script = reply(200, [*answered, ("Keep-Alive", "5"), ("Coalescer-Status", "lie")], b"x")
    with Origin(lambda _: script) as origin, Proxy.to("graph", origin.url) as proxy:
        answer = await send(proxy.url, Ask("GET", "/a", sent + hops))
        await send(proxy.url, Ask("DELETE", "/a"))
    host, via = ("Host", f"127.0.0.1:{origin.port}"), ("Via", "1.1 coalescer")
    seen = [[(k.decode(), v.decode("latin-1")) for k, v in r.headers] for r in origin.requests]
    assert seen == [[host, *sent, via], [host, via]]
    assert [h for h in answer.headers if h[0] != "date"] == [
        *((name.lower(), value) for name, value in answered),
        ("content-length", "1"),
        ("via", "1.1 coalescer"),
        ("coalescer-status", "direct; reason=bypass"),
    ]


async def test_the_target_is_copied_byte_for_byte_and_names_no_other_host():
    targets = ["/a/../b", "/%2e%2E/%7e%zz?x=%2f&&y=+", "/a?", "//other.example/a", "/@other/a"]
    targets += ["/a;b/{c}|\\", "/v1.0/" + "x" * 64_000]
    with Origin() as origin, Origin() as other, Proxy.to("graph", origin.url) as proxy:
        for target in [*targets, f"{other.url}/absolute?q", other.url]:
            ask = Ask("GET", target, {"Host": f"127.0.0.1:{other.port}"})
            assert (await send(proxy.url, ask)).status == 200
    assert [r.target.decode() for r in origin.requests] == [*targets, "/absolute?q", "/"]
    assert other.requests == []


async def test_naming_content_length_in_connection_cannot_smuggle_a_request():
    smuggled = b"DELETE /smuggled HTTP/1.1\r\nHost: a\r\n\r\n"
    with Origin() as origin, Proxy.to("graph", origin.url) as proxy:
        await send(proxy.url, Ask("GET", "/a", {"Connection": "content-length"}, smuggled))
    assert [(r.target, r.body) for r in origin.requests] == [(b"/a", smuggled)]


async def test_an_upload_flows_before_it_ends_even_past_the_timeout():
    with Origin() as origin, Proxy.to("graph", origin.url, timeout="1s") as proxy:
        reader, writer = await connect(proxy.url)
        writer.write(encode(Ask("PUT", "/file", CHUNKED), "proxy"))
        for count in range(1, 16):
            writer.write(chunk(b"x"))
            await until(lambda count=count: origin.uploaded == count, "the piece to arrive")
            await asyncio.sleep(0.1)
        writer.write(chunk(b""))
        assert (await read_answer(reader)).status == 200


async def test_a_caller_that_does_not_read_holds_the_download_back():
    megabyte, total, sent = bytes(2**20), 300, []

    def download(_):
        yield reply(200, {"Content-Length": total * len(megabyte)}, length=False)
        for _ in range(total):
            yield megabyte
            sent.append(1)

    with Origin(download) as origin, Proxy.to("graph", origin.url) as proxy:
        reader, writer = await connect(proxy.url)
        writer.write(encode(Ask("GET", "/file"), "proxy"))
        await reader.readuntil(b"\r\n\r\n")
        await asyncio.sleep(1)
        assert len(sent) < total / 4
        for _ in range(total):
            await reader.readexactly(len(megabyte))
        writer.close()


@pytest.mark.parametrize("version", ["1.0", "1.1"])
@pytest.mark.parametrize("how", ["closed", "bad chunk", "reset with no framing"])
async def test_an_answer_that_breaks_off_does_not_look_whole(version, how):
    def cut(request):
        yield reply(200, {} if "no framing" in how else CHUNKED, chunk(b"half"), length=False)
        time.sleep(0.3)  # so that the head is on its way to the caller
        if how == "closed":
            request.connection.shutdown(socket.SHUT_RDWR)
        elif how == "bad chunk":
            yield b"not a chunk\r\n"
        else:
            reset(request.connection)

    with Origin(cut) as origin, Proxy.to("graph", origin.url) as proxy:
        with pytest.raises(ConnectionResetError):
            await send_bytes(proxy.url, f"GET /a HTTP/{version}\r\nHost: a\r\n\r\n".encode())
        assert proxy.metric("errors_total", reason="upstream_broke") == 1


async def test_routes_by_prefix_host_and_port():
    with Origin() as origin:
        routes = {
            "short": {"prefix": "/a"},
            "long": {"prefix": "/a/b"},
            "named": {"host": "Named.localhost"},
            "own": {"listen": "127.0.0.1:0"},
        }
        targets = {
            name: {"dialect": "graph", "upstream": f"{origin.url}/{name}", **route}
            for name, route in routes.items()
        }
        with Proxy({"targets": targets}) as proxy:
            main = proxy.urls["named"]
            for target in ("/a/x", "/a?q", "/a/b/x", "/a/bx"):
                await send(main, Ask("GET", target))
            await send(main, Ask("GET", "/a/x", {"Host": "named.LOCALHOST:80"}))
            await send(proxy.urls["own"], Ask("GET", "/a/x"))
            lost = await send(main, Ask("GET", "/ab"))
            assert proxy.metric("requests_total", target="_unrouted", code="404") == 1
    assert b" ".join(request.target for request in origin.requests) == (
        b"/short/x /short?q /long/x /short/bx /named/a/x /own/a/x"
    )
    assert problem(lost) == (404, "no_route", "not_run")
    assert lost.how == "rejected; reason=no_route"


async def test_pipelined_requests_are_answered_in_order():
    asks = [Ask("PUT", f"/v1.0/{n}", {}, {"n": n}) for n in range(200)]
    asks[-1].headers["Connection"] = "close"
    with (
        Origin(lambda request: reply(body=request.body)) as origin,
        Proxy.to("graph", origin.url) as proxy,
    ):
        reader, writer = await connect(proxy.url)
        writer.write(b"".join(encode(ask, "proxy") for ask in asks))
        numbers = re.findall(rb'\r\n\r\n{"n": (\d+)}', await reader.read())
    assert [*map(int, numbers)] == [*range(200)]


@pytest.mark.parametrize("protocol", ["h2c", "TLS/1.2"])
async def test_an_offer_of_h2c_or_tls_is_served_as_plain_http(protocol):
    ask = Ask("POST", "/v1.0/users", {"Connection": "Upgrade", "Upgrade": protocol}, {})
    with Origin() as origin, Proxy.to("graph", origin.url) as proxy:
        assert (await send(proxy.url, ask)).how == "direct; reason=alone"  # it could be batched
    assert (origin.requests[0].header("upgrade"), origin.requests[0].body) == (None, b"{}")


async def test_targets_with_no_route_are_told_apart_on_the_forward_port_alone(tmp_path):
    with Origin() as one, Origin() as two:
        origins = {"one": one, "two": two}
        targets = {name: {"dialect": "graph", "upstream": o.url} for name, o in origins.items()}
        forward = {"listen": "127.0.0.1:0", "ca_dir": str(tmp_path)}
        main = f"127.0.0.1:{closed_port()}"
        with Proxy({"listen": main, "forward": forward, "targets": targets}) as proxy:
            answer = await send(
                proxy.events("ready")[0]["forward"], Ask("GET", f"{two.url}/v1.0/a")
            )
            assert proxy.metric("requests_total", target="two") == 1
            assert problem(await send(f"http://{main}", Ask("GET", "/v1.0/a")))[1] == "no_route"
    assert (answer.status, len(one.requests), len(two.requests)) == (200, 0, 1)
