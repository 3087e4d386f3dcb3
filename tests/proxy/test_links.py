"""Links that a client follows lead back to the proxy."""

import gzip
import json
import random
import time
import zlib

import brotli
import pytest

from coalescer.config.build import build
from coalescer.messages import Response
from coalescer.proxy.links.rewriting import LinksByHost
from coalescer.wire.codings import zstd
from tests.emulators.workloads import WORKLOADS
from tests.support.client import Ask, send, send_all
from tests.support.origin import Origin, chunk, reply
from tests.support.proxy import Proxy

JSON = {"Content-Type": "application/json"}
CODINGS = {
    "identity": (bytes, bytes),
    "gzip": (gzip.compress, gzip.decompress),
    "deflate": (zlib.compress, zlib.decompress),
    "br": (lambda data: brotli.compress(data, quality=1), brotli.decompress),
    "zstd": (zstd.compress, zstd.decompress),
}


@pytest.fixture(scope="module")
def pair():
    with Origin() as origin, Proxy.to("odata", origin.url + "/svc", prefix="/p") as proxy:
        yield origin, proxy


def page(identity_base, link_base, padding=""):
    return (
        f'{{ "value":[{{"@odata.id":"{identity_base}/a","n":1.10,"pad":"{padding}"}}],\n'
        f'  "@odata.nextLink" : "{link_base}/a?$skip=%32" }}'
    ).encode()


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("size", [0, 5_000_000])
async def test_a_direct_page_changes_in_its_link_alone(pair, coding, chunked, size):
    (origin, proxy), (pack, unpack) = pair, CODINGS[coding]
    base, padding = origin.url + "/svc", random.Random(0).randbytes(size).hex()
    body, headers = pack(page(base, base, padding)), {**JSON, "Content-Encoding": coding}
    if chunked:
        headers["Transfer-Encoding"] = "chunked"
        body = chunk(body[:-20]) + chunk(body[-20:]) + chunk(b"")
    origin.script = lambda _: reply(200, headers, body, length=not chunked)
    answer = await send(proxy.url, Ask("GET", "/a"))
    assert unpack(answer.body) == page(base, proxy.url, padding)


@pytest.mark.parametrize("body", [gzip.compress(b'{"a": 1}', 9), b"not gzip"], ids=["good", "bad"])
async def test_a_compressed_answer_with_no_link_keeps_its_bytes(pair, body):
    origin, proxy = pair
    origin.script = lambda _: reply(200, {**JSON, "Content-Encoding": "gzip"}, body)
    assert (await send(proxy.url, Ask("GET", "/a"))).body == body


async def test_a_batched_page_is_rewritten_for_each_caller_s_own_host():
    graph = WORKLOADS["graph"]
    hosts = ["one.localhost:1", "[::1]:2", 'evil"}x']
    asks = [Ask("GET", "/v1.0/users?$top=1", {**graph.headers("a"), "Host": h}) for h in hosts]
    window = {"mode": "fixed", "max_wait": "500ms"}
    with graph.emulator() as up, Proxy.to("graph", up.url, prefix="/g", window=window) as proxy:
        *answers, _ = await send_all(proxy.url, [*asks, graph.read(1)])
    bases = [answer.json()["@odata.nextLink"].partition("/v1.0")[0] for answer in answers]
    assert bases == ["http://one.localhost:1/g", "http://[::1]:2/g", up.url]
    assert len(up.batches) == 1


@pytest.mark.parametrize(
    ("status", "name", "value", "expected"),
    [
        (302, "Location", "{up}/svc/a?b", "{proxy}/a?b"),
        (202, "Location", "{up}/svc/a", "{proxy}/a"),
        (410, "Location", "{up}/svc/a/delta?$deltatoken=", "{proxy}/a/delta?$deltatoken="),
        (503, "Location", "{up}/svc/a", "{proxy}/a"),
        (307, "Location", "/svc/a", "/p/a"),
        (201, "Azure-AsyncOperation", "{up}/svc/a", "{proxy}/a"),
        (202, "Operation-Location", "{up}/svc/a", "{proxy}/a"),
        (200, "Location", "{up}/svc/a?sessiontoken=1", "{proxy}/a?sessiontoken=1"),
        (200, "Link", '<{up}/svc/a?p=2>; rel="next", <x>', '<{proxy}/a?p=2>; rel="next", <x>'),
        (204, "Location", "{up}/svc/a", "{up}/svc/a"),
        (201, "Location", "{up}/svc/a", "{up}/svc/a"),
        (204, "OData-EntityId", "{up}/svc/a", "{up}/svc/a"),
        (302, "Location", "{up}/svcx/a", "{up}/svcx/a"),
        (302, "Location", "{up}0/svc/a", "{up}0/svc/a"),
        (302, "Location", "//other.example/svc/a", "//other.example/svc/a"),
    ],
)
async def test_headers(pair, status, name, value, expected):
    origin, proxy = pair
    origin.script = lambda _: reply(status, {name: value.format(up=origin.url)})
    answer = await send(proxy.url, Ask("GET", "/a"))
    assert answer.header(name) == expected.format(up=origin.url, proxy=proxy.url)


@pytest.mark.parametrize(
    ("dialect", "path", "settings", "link_base"),
    [
        ("azure-blob", "/box/page.json", {}, None),
        ("arangodb", "/_api/document/a/b", {}, None),
        ("graph", "/v1.0/me/drive/items/a/content", {}, None),
        ("graph", "/v1.0/users", {"rewrite_links": False}, None),
        (
            "graph",
            "/v1.0/users",
            {"public_url": "https://front.example/g"},
            "https://front.example/g",
        ),
    ],
)
async def test_stored_content_is_left_alone_and_settings_apply(dialect, path, settings, link_base):
    with Origin() as origin, Proxy.to(dialect, origin.url, **settings) as proxy:
        origin.script = lambda _: reply(200, JSON, page(origin.url, origin.url))
        answer = await send(proxy.url, Ask("GET", path))
    assert answer.body == page(origin.url, link_base or origin.url)


def bindings(base, note_base):
    return {
        "one@odata.bind": f"{base}/a(1)",
        "many@odata.bind": [f"{base}/a(2)", "a(3)", f"{base}/a(4)"],
        "@odata.id": f"{base}/a(5)",
        "note": f"{note_base}/stays",
    }


@pytest.mark.parametrize("headers", [{}, {"Coalescer-Bypass": "1"}])
async def test_the_proxy_s_url_is_mapped_back_in_bindings(pair, headers):
    origin, proxy = pair
    origin.script = lambda _: reply(204)
    await send(proxy.url, Ask("POST", "/a", headers, bindings(proxy.url, proxy.url)))
    assert json.loads(origin.requests[-1].body) == bindings(origin.url + "/svc", proxy.url)
    await send(proxy.url, Ask("DELETE", f"/a(1)/b/$ref?$id={proxy.url}/b(2)", headers))
    assert origin.requests[-1].target.decode() == f"/svc/a(1)/b/$ref?$id={origin.url}/svc/b(2)"


async def test_the_proxy_s_url_is_mapped_back_in_a_caller_s_own_batch(pair):
    def batch(base, path):
        body = json.dumps(bindings(base, "http://x"))
        return (
            "--b\r\nContent-Type: multipart/mixed; boundary=c\r\n\r\n"
            f"--c\r\nContent-Type: application/http\r\n\r\nPOST {base}/a HTTP/1.1\r\n"
            f"Content-Length: {len(body)}\r\n\r\n{body}\r\n--c--\r\n"
            f"--b\r\nContent-Type: application/http\r\n\r\nGET {path}/a HTTP/1.1\r\n\r\n\r\n"
            "--b\r\nContent-Type: application/http\r\n\r\nGET a(1) HTTP/1.1\r\n\r\n\r\n--b--\r\n"
        ).encode()

    origin, proxy = pair
    origin.script = lambda _: reply()
    headers = {"Content-Type": "multipart/mixed; boundary=b"}
    answer = await send(proxy.url, Ask("POST", "/$batch", headers, batch(proxy.url, "/p")))
    assert answer.how == "direct; reason=nested_batch"
    assert origin.requests[-1].body == batch(origin.url + "/svc", "/svc")


@pytest.mark.parametrize("pause", [0.002, 0.01, 0.05])
async def test_a_large_compressed_page_is_whole_whenever_its_end_comes(pair, pause):
    origin, proxy = pair
    text = page("a", "b", random.Random(0).randbytes(4_000_000).hex())
    body = gzip.compress(text, 1)

    def answer_late(_):
        headers = {**JSON, "Content-Encoding": "gzip", "Transfer-Encoding": "chunked"}
        yield reply(200, headers, chunk(body), length=False)
        time.sleep(pause)
        yield chunk(b"")

    origin.script = answer_late
    assert gzip.decompress((await send(proxy.url, Ask("GET", "/a"))).body) == text


@pytest.fixture(scope="module")
def services():
    """One origin behind a target of each dialect, under a prefix that is the dialect's name."""
    with Origin() as origin:
        targets = {
            name: {"dialect": name, "upstream": origin.url, "prefix": f"/{name}"}
            for name in ("graph", "arm", "dataverse", "odata", "azure-blob")
        }
        with Proxy({"targets": targets}) as proxy:
            yield origin, proxy.urls


@pytest.mark.parametrize(
    ("dialect", "status", "location", "expected"),
    [
        ("graph", 202, "/teams('t')/operations('o')", "/teams('t')/operations('o')"),
        ("graph", 302, "/v1.0/teams/t", "/graph/v1.0/teams/t"),
        ("graph", 202, "{up}/v1.0/teams/t", "{proxy}/v1.0/teams/t"),
        ("arm", 201, "{up}/subscriptions/s/results/1", "{proxy}/subscriptions/s/results/1"),
    ],
)
async def test_each_service_s_own_use_of_location(services, dialect, status, location, expected):
    origin, urls = services
    origin.script = lambda _: reply(status, {"Location": location.format(up=origin.url)})
    answer = await send(urls[dialect], Ask("POST", "/v1.0/teams", {}, {}))
    assert answer.header("location") == expected.format(proxy=urls[dialect])


@pytest.mark.parametrize(
    ("dialect", "template"),
    [
        ("arm", '{"properties":{"rows":[[1]],"nextLink":"LINK/a"},"tags":{"nextLink":"DATA/a"}}'),
        ("arm", '{"status":"Succeeded","resourceLocation":"LINK/a"}'),
        ("graph", '{"properties":{"nextLink":"DATA/a"},"@odata.deltaLink":"LINK/a"}'),
        ("odata", '{"@id":"DATA/a","@nextLink":"LINK/a"}'),
        ("odata", '{"value":[{"cover@odata.mediaReadLink":"LINK/a","editLink":"DATA/a"}]}'),
        ("odata", '{"d":{"__metadata":{"uri":"DATA/a"},"kids":{"__deferred":{"uri":"LINK/a"}}}}'),
        ("odata", '{"d":{"results":[],"__delta":"LINK/a"}}'),
    ],
)
async def test_links_that_a_client_follows_are_told_from_data(services, dialect, template):
    origin, urls = services
    text = template.replace("DATA", origin.url)
    origin.script = lambda _: reply(200, JSON, text.replace("LINK", origin.url).encode())
    answer = await send(urls[dialect], Ask("GET", "/subscriptions/s"))
    assert answer.body.decode() == text.replace("LINK", urls[dialect])


@pytest.mark.parametrize(
    ("dialect", "target", "template"),
    [
        ("odata", "/a(1)/$links/b", '{"uri":"BASE/b(2)"}'),
        ("odata", "/a", '{"b":{"__metadata":{"type":"B","uri":"BASE/b(2)"}},"uri":"DATA/a"}'),
        ("odata", "/a", '{"b@bind":"BASE/b(2)","c":{"@id":"BASE/c(3)"}}'),
        ("odata", "/$batch", '{"requests":[{"url":"BASE/a","body":{"url":"DATA/a","n":1.10}}]}'),
        ("arm", "/batch", '{"requests":[{"httpMethod":"GET","url":"BASE/subscriptions"}]}'),
        ("dataverse", "/api/data/v9.2/F(T=@t)?@t={%27@odata.id%27:%27BASE/a(1)%27}", "{}"),
    ],
)
async def test_other_places_where_a_client_puts_the_proxy_s_url(
    services, dialect, target, template
):
    origin, urls = services
    origin.script = lambda _: reply(204)
    url, text = urls[dialect], template.replace("DATA", urls[dialect])
    await send(
        url, Ask("POST", target.replace("BASE", url), JSON, text.replace("BASE", url).encode())
    )
    received = origin.requests[-1]
    assert received.target.decode() == target.replace("BASE", origin.url)
    assert received.body.decode() == text.replace("BASE", origin.url)


@pytest.mark.parametrize("header", ["x-ms-copy-source", "x-ms-previous-snapshot-url"])
@pytest.mark.parametrize(
    ("authorization", "source", "expected"),
    [
        ("Bearer a", "{proxy}/box/a?snapshot=1", "{up}/box/a?snapshot=1"),
        ("Bearer a", "https://other.example/box/a", "https://other.example/box/a"),
        ("SharedKey account1:AAAA", "{proxy}/box/a", "{proxy}/box/a"),
    ],
)
async def test_a_blob_header_is_mapped_back_unless_that_spoils_its_signature(
    services, header, authorization, source, expected
):
    origin, urls = services
    origin.script = lambda _: reply(202)
    url = urls["azure-blob"]
    headers = {"Authorization": authorization, header: source.format(proxy=url)}
    await send(url, Ask("PUT", "/box/b", headers, b""))
    assert origin.requests[-1].header(header).decode() == expected.format(proxy=url, up=origin.url)


@pytest.mark.parametrize("path", ["//other.example/a", "/\\other.example/a"])
def test_a_path_does_not_become_a_link_to_another_host(path):
    settings = {"dialect": "odata", "upstream": "https://erp.example/svc"}
    target = build({"targets": {"erp": settings}}).targets["erp"]
    links = LinksByHost(target, target.make_dialect()).get("http", "proxy:1", True)
    answer = links.rewrite_headers(Response(302, [("Location", f"/svc{path}")]))
    assert answer.header("location") == f"http://proxy:1{path}"
