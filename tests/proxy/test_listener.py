"""The listener's own duties: the check at start-up, logging every fault, and odd byte streams."""

import asyncio
import subprocess
import sys

import pytest

from tests.support.client import Ask, connect, encode, read_answer, send, send_bytes
from tests.support.origin import Origin, chunk, reply
from tests.support.proxy import Proxy
from tests.support.waiting import problem

SERVE = ("serve", "--dialect", "graph", "--upstream", "http://127.0.0.1:1")
BREAKAGES = {
    "the parser": "import httptools; del httptools.HttpRequestParser",
    "a callback": "from coalescer.transport.downstream.parser import Parser; del Parser.on_url",
    "the client": "import aiohttp; aiohttp.ClientSession.request = None",
    "odd bytes": "import coalescer.transport.upstream.odd_bytes as o; o.restore_next_head = print",
}


@pytest.mark.parametrize("breakage", BREAKAGES)
def test_a_proxy_that_cannot_serve_says_so_and_is_never_ready(breakage):
    script = f"{BREAKAGES[breakage]}; from coalescer.cli import main; main()"
    command = [sys.executable, "-c", script, *SERVE, "--listen", "0", "--admin", "0"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    assert "Error: the check at start-up" in result.stderr
    assert "aiohttp 3." in result.stderr
    assert '"ready"' not in result.stderr


BREAK_ON_DEMAND = """
import sys, pkgutil
from coalescer.cli import main

owner, name = sys.argv.pop(1).rsplit(".", 1)
owner = pkgutil.resolve_name(owner)
original = getattr(owner, name)

def broken(self, *args):
    if b"/break" in repr((args, getattr(self, "exchange", ""))).encode():
        raise RuntimeError("hush")
    return original(self, *args)

setattr(owner, name, broken)
main()
"""


@pytest.mark.parametrize(
    "place",
    [
        "coalescer.transport.downstream.parser.Parser.on_url",
        "coalescer.proxy.router.Router.handle",
        "coalescer.proxy.handler.Handler._plan",
        "coalescer.proxy.handler.Handler._call_directly",
    ],
)
async def test_an_exception_on_a_connection_is_logged_and_its_caller_does_not_hang(place):
    with Origin() as origin:
        config = {"targets": {"api": {"dialect": "graph", "upstream": origin.url}}}
        proxy = Proxy(config, command=("-c", BREAK_ON_DEMAND, place))
        proxy.internal_errors_expected = True
        with proxy:
            try:
                assert problem(await send(proxy.url, Ask("GET", "/break")))[0] == 500
            except ConnectionResetError:
                assert "Handler" not in place
            assert (await send(proxy.url, Ask("GET", "/a"))).status == 200
            (logged,) = proxy.events("internal_error")
    assert logged["error"] == "RuntimeError"
    assert "hush" not in repr(logged)


@pytest.fixture(scope="module")
def echo():
    def script(request):
        return reply(body=b"%b %b %b" % (request.target, request.header("x-a"), request.body))

    limits = {"client_timeout": "2s"}
    with Origin(script) as origin, Proxy.to("graph", origin.url, top={"limits": limits}) as proxy:
        yield proxy


def post(path, value, *more, body=b"body"):
    return encode(Ask("POST", path, [("X-A", value), *more], body), "proxy")


CHUNKED = ("Transfer-Encoding", "chunked")
UPGRADE = [("Connection", "Upgrade"), ("Upgrade", "h2c")]
DECLINED = [("Connection", "Upgrade"), ("Upgrade", "tcp")]  # by the upstream


@pytest.mark.parametrize("piece", [1, 7, 10_000])
async def test_requests_mean_the_same_however_their_bytes_are_cut(echo, piece):
    data = (
        post("/1", "one  ")
        + post("/2", "two")
        + post("/3", "two", *UPGRADE, CHUNKED, body=chunk(b"bo") + chunk(b"dy") + chunk(b""))
        + post("/4", "four", CHUNKED, body=chunk(b"body") + b"0\r\nX-A: trailer\r\n\r\n")
        + post("/5", "five", *UPGRADE)
        + post("/6", "six", *DECLINED)
        + post("/7", "seven", *DECLINED, CHUNKED, body=chunk(b"bo") + chunk(b"dy") + chunk(b""))
        + post("/8", "eight", ("Connection", "close"))
    )
    reader, writer = await connect(echo.url)
    for start in range(0, len(data), piece):
        writer.write(data[start : start + piece])
        await asyncio.sleep(0.001)
    answers = (await reader.read()).split(b"HTTP/1.1 200 ")[1:]
    values = [b"one", b"two", b"two", b"four", b"five", b"six", b"seven", b"eight"]
    assert [answer.partition(b"\r\n\r\n")[2] for answer in answers] == [
        b"/%d %b body" % pair for pair in enumerate(values, 1)
    ]


@pytest.mark.parametrize(("rest", "status"), [(b"garbage\r\n\r\n", 400), (b"GET /slow HT", 408)])
async def test_a_good_request_is_served_whatever_follows_it(echo, rest, status):
    reader, writer = await connect(echo.url)
    writer.write(post("/1", "one") + rest)
    first, second = (await reader.read()).split(b"HTTP/1.1 ")[1:]
    assert (first[:3], second[:3]) == (b"200", b"%d" % status)


@pytest.mark.parametrize("name", ["Host", "Content-Length", "Transfer-Encoding"])
async def test_a_header_that_may_come_once_is_refused_twice(echo, name):
    value = "chunked" if name == "Transfer-Encoding" else "4"
    answer = await send_bytes(echo.url, post("/1", "one", (name, value), (name, value)))
    assert problem(answer) == (400, "bad_request", "not_run")


async def test_an_endless_trailer_is_cut_off(echo):
    reader, writer = await connect(echo.url)
    writer.write(post("/v1.0/a", "a", CHUNKED, ("Content-Type", "application/json"), body=b""))
    writer.write(b"0\r\nX: " + b"x" * 1_000_000)
    assert problem(await read_answer(reader))[:2] == (431, "headers_too_large")
    writer.close()


async def test_http_1_0_is_not_taken_for_1_1_when_it_asks_a_proxy_to_keep_alive():
    streamed = reply(200, [CHUNKED], chunk(b"body") + chunk(b""), length=False)
    with Origin(lambda _: streamed) as origin, Proxy.to("graph", origin.url) as proxy:
        answer = await send_bytes(
            proxy.url, b"GET /a HTTP/1.0\r\nProxy-Connection: Keep-Alive\r\n\r\n"
        )
    assert (answer.status, answer.header("transfer-encoding"), answer.body) == (200, None, b"body")
