"""The forward port serves the targets' hosts, as those hosts."""

import asyncio
import contextlib
import json
import ssl
from types import SimpleNamespace

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from tests.emulators.workloads import WORKLOADS
from tests.servers.node import NODE
from tests.support.client import Ask, connect, encode, read_answer, send_bytes
from tests.support.forwarding import (
    ask_through,
    environment,
    finish,
    open_tunnel,
    server_tls,
    strict_trust,
    through,
)
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy, wait_until
from tests.support.waiting import full_at, problem

GRAPH = WORKLOADS["graph"]


@pytest.fixture(scope="module")
def site(authority, tmp_path_factory):
    """Graph on TLS, and two scripted upstreams that have a path."""
    folder = tmp_path_factory.mktemp("forward")
    authority.cert_pem.write_to_path(folder / "upstream.pem")
    tls = server_tls(authority, "graph.localhost", "shop.localhost")
    with (
        GRAPH.emulator(tls=tls) as graph,
        Origin(tls=tls) as shop,
        Origin() as plain,
    ):
        graph_at = graph.url.replace("https://127.0.0.1", "graph.localhost")
        shop_at, plain_at = f"shop.localhost:{shop.port}", f"plain.localhost:{plain.port}"
        trusted = {"ca_file": str(folder / "upstream.pem")}
        odata = {"dialect": "odata", "window": full_at(1)}
        targets = {
            "graph": {"dialect": "graph", "upstream": f"https://{graph_at}", **trusted}
            | {"prefix": "/v1.0", "host": "alias.localhost", "window": full_at(4)},
            "shop": {**odata, "upstream": f"https://{shop_at}/odata", "prefix": "/s", **trusted},
            "old": {**odata, "upstream": f"https://{shop_at}/odata/old", "prefix": "/o", **trusted},
            "one": {**odata, "upstream": f"http://{plain_at}", "service_root": "/one"},
            "two": {**odata, "upstream": f"http://{plain_at}", "service_root": "/two"}
            | {"prefix": "/2"},
            "doubted": {**odata, "upstream": f"https://127.0.0.1:{shop.port}", "prefix": "/d"},
        }
        forward = {"listen": "127.0.0.1:0", "ca_dir": str(folder / "ca")}
        with Proxy({"forward": forward, "targets": targets}) as proxy:
            url, trust = proxy.forward_url, strict_trust(folder / "ca/public/ca.pem")
            yield SimpleNamespace(**locals())


@pytest.mark.parametrize("way", ["upstream", "host", "spelling", "plain host", "absolute"])
async def test_calls_for_a_targets_host_are_batched(site, way):
    async def call(ask):
        if way == "absolute":
            whole = Ask("GET", f"https://{site.graph_at}{ask.target}", ask.headers)
            return await send_bytes(site.url, encode(whole, site.graph_at))
        to, trust = {
            "upstream": (site.graph_at, site.trust),
            "host": ("alias.localhost:443", site.trust),
            "spelling": (site.graph_at.upper(), site.trust),
            "plain host": ("alias.localhost.:80", None),
        }[way]
        return await ask_through(site.url, to, ask, trust)

    asks = [GRAPH.read(n) for n in range(4)]
    answers = await asyncio.gather(*map(call, asks))
    assert all(map(GRAPH.is_answer_to, asks, answers))
    assert {answer.how for answer in answers} == {"batched; size=4"}
    assert site.proxy.metric("tunnels_total") == 0


async def test_the_connect_decides_the_route_and_nothing_is_rewritten(site):
    own = f"https://{site.shop_at}/odata/next"
    headers = {"Location": own, "Set-Cookie": "a=1; Path=/odata; Secure; Domain=shop.localhost"}
    site.shop.script = lambda _: reply(202, headers, {"@odata.nextLink": own})
    async with through(site.url, site.shop_at, site.trust) as ask:
        for target in ("/odata/a?b=%2f", f"https://{site.graph_at}/odata/a?b=%2f"):
            answer = await ask(Ask("GET", target, {"Host": site.graph_at}))
            seen = site.shop.requests[-1]
            assert (seen.target, seen.header("host")) == (b"/odata/a?b=%2f", site.shop_at.encode())
            assert {name: answer.header(name) for name in headers} == headers
            assert answer.json() == {"@odata.nextLink": own}


async def test_other_paths_of_the_host_reach_it_unbatched(site):
    site.shop.script = lambda request: reply(201, body=request.target + request.body)
    async with through(site.url, site.shop_at, site.trust) as ask:
        for path in ("/", "/s/token", "/odata2"):
            answer = await ask(Ask("POST", path, body=b"x" * 200_000))
            assert (answer.status, answer.how) == (201, "direct; reason=path")
            assert answer.body == path.encode() + b"x" * 200_000
        site.shop.script = lambda _: None
        assert problem(await ask(Ask("DELETE", "/other"))) == (502, "upstream_broke", "unknown")


async def test_a_groups_step_is_not_sent_alone_to_another_path(site):
    before, step = len(site.shop.requests), {"Coalescer-Group": "g; step=1; of=2"}
    answer = await ask_through(site.url, site.shop_at, Ask("DELETE", "/other", step), site.trust)
    assert problem(answer) == (400, "bad_group", "not_run")
    assert len(site.shop.requests) == before


async def test_targets_that_share_a_host_are_told_apart_by_path(site):
    site.shop.script = site.plain.script = lambda _: reply()
    for name, to, path, trust in (
        ("shop", site.shop_at, "/odata/older", site.trust),
        ("old", site.shop_at, "/odata/old/a", site.trust),
        ("one", site.plain_at, "/one/a", None),
        ("two", site.plain_at, "/two/a", None),
    ):
        before = site.proxy.metric("requests_total", target=name)
        assert (await ask_through(site.url, to, Ask("GET", path), trust)).status == 200
        assert site.proxy.metric("requests_total", target=name) == before + 1


async def test_the_upstreams_certificate_is_still_verified(site):
    to = f"127.0.0.1:{site.shop.port}"
    answer = await ask_through(site.url, to, Ask("GET", "/a"), site.trust)
    assert problem(answer) == (502, "upstream_tls", "not_run")


@pytest.mark.parametrize("sign_in_path", ["/odata/a", "/login"])
async def test_a_client_that_signs_in_by_ntlm_keeps_its_own_upstream_connection(site, sign_in_path):
    users = {}

    def windows_server(request):
        if given := request.header("authorization"):
            users[request.connection] = given.split()[1]
        return reply(body=users.get(request.connection, b"nobody"))

    site.shop.script = windows_server
    async with contextlib.AsyncExitStack() as stack:
        callers = {
            name: await stack.enter_async_context(through(site.url, site.shop_at, site.trust))
            for name in ("first", "second", "nobody")
        }
        for name in ("first", "second"):
            await callers[name](Ask("GET", sign_in_path, {"Authorization": f"NTLM {name}"}))
        for path in ("/odata/b", "/elsewhere") * 2:
            for name, ask in callers.items():
                assert (await ask(Ask("GET", path))).body.decode() == name
        closed = site.shop.closed_connections
    wait_until(lambda: site.shop.closed_connections >= closed + 2, "their connections to close")


def test_a_client_need_not_wait_for_the_200_before_it_starts_tls(site):
    site.shop.script = lambda _: reply(body=b"eager")
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    tls = site.trust.wrap_bio(incoming, outgoing, server_hostname="shop.localhost")
    with pytest.raises(ssl.SSLWantReadError):
        tls.do_handshake()
    near, _ = open_tunnel(site.url, site.shop_at, early=outgoing.read())

    def drive(step):
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                near.sendall(outgoing.read())
                incoming.write(near.recv(1 << 16))

    with near:
        drive(tls.do_handshake)
        tls.write(encode(Ask("GET", "/odata/a"), site.shop_at))
        assert drive(lambda: tls.read(1 << 16)).endswith(b"eager")


@pytest.mark.parametrize(
    "target",
    [
        *("a.localhost", "a.localhost:", "a.localhost:0", "a.localhost:65536", ":443", "/", "*"),
        *("https://a.localhost/", "u:p@a.localhost:443", "a..localhost:443", "a.localhost:443/x"),
        *("[::1:443", "[1]:443", "a b.localhost:443", "é.localhost:1", "a" * 64 + ".localhost:1"),
    ],
)
async def test_a_malformed_connect_is_shown_the_form(site, target):
    answer = await send_bytes(site.url, f"CONNECT {target} HTTP/1.1\r\n\r\n".encode())
    assert problem(answer) == (400, "bad_request", "not_run")
    assert "must name HOST:PORT" in answer.json()["detail"]


async def test_other_mistakes_are_named(site):
    connect = f"CONNECT {site.plain_at} HTTP/1.1\r\n".encode()
    for url, data, expected in (
        (site.url, encode(Ask("GET", "/v1.0/me"), "x"), "This is the forward port"),
        (site.url, encode(Ask("GET", "ftp://a.localhost/"), "x"), "This is the forward port"),
        (site.url, connect + b"Content-Length: 1\r\n\r\nx", "neither have a body"),
        (site.proxy.url, connect + b"\r\n", "`forward.listen`"),
    ):
        answer = await send_bytes(url, data)
        assert (answer.status, expected in answer.json()["detail"]) == (400, True)
    nested = await ask_through(site.url, site.plain_at, Ask("CONNECT", site.plain_at))
    assert "inside another" in nested.json()["detail"]


@pytest.mark.parametrize("client", ["python", "curl", "node"])
def test_a_client_that_does_not_trust_the_authority_causes_one_log_line(site, client):
    to = {"python": site.shop_at, "curl": site.graph_at, "node": f"127.0.0.1:{site.shop.port}"}
    name = {"python": "old", "curl": "graph", "node": "doubted"}[client]

    def said():
        return [e for e in site.proxy.events("authority_not_trusted") if e["target"] == name]

    open_tunnel(site.url, to[client])[0].close()  # leaving before any TLS proves nothing
    wait_until(lambda: site.proxy.metric("connections") == 0, "the connection to close")
    assert not said()
    env = environment(HTTPS_PROXY=site.url, NODE_USE_ENV_PROXY=1)
    url = f"https://{to[client]}/"
    for _ in range(2):
        if client == "python":
            near, _ = open_tunnel(site.url, to[client])
            with near, pytest.raises(ssl.SSLCertVerificationError):
                ssl.create_default_context().wrap_socket(near, server_hostname="shop.localhost")
        else:
            command = (
                ["curl", url] if client == "curl" else [NODE, "-e", f"fetch({json.dumps(url)})"]
            )
            assert "certificate" in finish(command, env).stderr
    wait_until(lambda: said() and site.proxy.metric("connections") == 0, "the log line")
    (event,) = said()
    assert f"NODE_EXTRA_CA_CERTS to {site.folder}/ca/public/ca.pem" in event["detail"]
    assert f"CURL_CA_BUNDLE to {site.folder}/ca/public/bundle.pem" in event["detail"]


def test_node_accepts_the_certificates_for_a_name_and_for_an_address(site):
    site.shop.script = lambda _: reply()
    urls = [f"https://{site.shop_at}/odata/a", f"https://127.0.0.1:{site.shop.port}/"]
    script = f"for (const url of {json.dumps(urls)}) console.log((await fetch(url)).status)"
    env = environment(
        HTTPS_PROXY=site.url, NODE_USE_ENV_PROXY=1, NODE_EXTRA_CA_CERTS=site.folder / "ca/ca.pem"
    )
    assert finish([NODE, "--input-type=module", "-e", script], env).stdout.split() == ["200", "502"]


async def test_a_strict_reader_accepts_the_tunnels_metrics(site):
    ask = Ask("GET", "/metrics", {"Accept": "application/openmetrics-text; version=1.0.0"})
    text = (await send_bytes(site.proxy.admin_url, encode(ask, "x"))).body.decode()
    names = {s.name for family in text_string_to_metric_families(text) for s in family.samples}
    assert {
        "coalescer_open_tunnels",
        "coalescer_tunnels_total",
        "coalescer_tunnel_bytes_total",
    } <= names


@pytest.mark.parametrize("where", ["the target's path", "another path", "another host"])
@pytest.mark.parametrize(("method", "status", "tries"), [("GET", 200, 2), ("DELETE", 502, 1)])
async def test_a_kept_connection_that_closes_costs_a_read_nothing_wherever_it_goes(
    tmp_path, where, method, status, tries
):
    def closes_under_the_second_request(_request):
        return None if len(called.requests) == 2 else reply()

    forward = {"forward": {"listen": "127.0.0.1:0", "ca_dir": str(tmp_path)}}
    with (
        Origin(closes_under_the_second_request) as own,
        Origin(closes_under_the_second_request) as other,
        Proxy.to("odata", f"{own.url}/odata", top=forward) as proxy,
    ):
        called = other if where == "another host" else own
        url = called.url + ("/odata/things" if where == "the target's path" else "/elsewhere")
        reader, writer = await connect(proxy.forward_url)
        with contextlib.closing(writer):
            for ask in (Ask("GET", url), Ask(method, url)):
                writer.write(encode(ask, "any"))
                answer = await read_answer(reader)
    warm, first, *again = called.requests
    assert first.connection is warm.connection
    assert (answer.status, 1 + len(again)) == (status, tries)
    if where == "another host":
        assert answer.how == ("rejected; reason=upstream_broke" if status == 502 else None)


async def test_a_404_on_another_path_is_not_blamed_on_a_doubled_one(tmp_path):
    forward = {"forward": {"listen": "127.0.0.1:0", "ca_dir": str(tmp_path)}}
    with (
        Origin(lambda _: reply(404)) as origin,
        Proxy.to("graph", f"{origin.url}/v1.0", top=forward) as proxy,
    ):
        for path, notices in (("/beta/v1.0/me", 0), ("/v1.0/v1.0/me", 1)):
            await send_bytes(proxy.forward_url, encode(Ask("GET", origin.url + path), "any"))
            assert proxy.admin("/status.json").count("a caller sent that too") == notices
