"""A client that keeps cookies sends them back through the proxy, as it would directly."""

import ssl

import pytest
import requests
from structlog.testing import capture_logs

from coalescer.config.build import build
from coalescer.messages import Response
from coalescer.proxy.links import rewriting as links
from tests.support.client import Ask, send
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy


@pytest.fixture(scope="module")
def erp(authority, tmp_path_factory):
    """An HTTPS upstream behind a plain listener, as a whole and from a path of its own."""
    ca_file = tmp_path_factory.mktemp("erp") / "ca.pem"
    authority.cert_pem.write_to_path(ca_file)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("localhost").configure_cert(tls)
    with Origin(tls=tls) as origin:
        target = {"dialect": "odata", "ca_file": str(ca_file)}
        upstream = f"https://localhost:{origin.port}"
        targets = {
            "erp": {**target, "upstream": upstream, "prefix": "/erp"},
            "v1": {**target, "upstream": f"{upstream}/b1s/v1", "prefix": "/v1"},
            "same": {**target, "upstream": f"{upstream}/b1s", "prefix": "/b1s"},
        }
        with Proxy({"targets": targets}) as proxy:
            yield origin, proxy


@pytest.mark.parametrize(
    "cookie",
    [
        "s=1; Path=/b1s/v1",
        "s=1; Path=/b1s/v1; Secure; HttpOnly",
        "s=1; Path=/; Domain=localhost",
        "__Host-s=1; Path=/; Secure",
    ],
)
@pytest.mark.parametrize(("target", "root"), [("erp", "/b1s/v1"), ("v1", "")])
def test_a_session_survives(erp, cookie, target, root):
    def serve(request):
        if request.target.endswith(b"/Login"):
            return reply(200, {"Set-Cookie": cookie})
        return reply(201 if request.header("cookie") == cookie.split(";")[0].encode() else 403)

    origin, proxy = erp
    origin.script, url = serve, proxy.urls[target] + root
    with requests.Session() as session:
        session.trust_env = False
        session.post(f"{url}/Login", json={})
        assert session.post(f"{url}/Orders", json={}).status_code == 201


@pytest.mark.parametrize(
    ("target", "cookie", "expected"),
    [
        ("erp", "s=Path=/a;path=/b1s/v1;Max-Age=9", "s=Path=/a;path=/erp/b1s/v1;Max-Age=9"),
        ("erp", "s=1; Path=/", "s=1; Path=/erp"),
        ("erp", "s=1; Domain=other.example", "s=1; Domain=other.example"),
        ("same", "s=1; Path=/", "s=1; Path=/b1s"),
        ("same", "s=1; Path=/b1s/a", "s=1; Path=/b1s/a"),
        ("v1", "s=1; Path=/b1s", "s=1; Path=/v1"),
        ("v1", "s=1; Path=/b1s/v1/a/", "s=1; Path=/v1/a/"),
        ("v1", "s=1; Path=/b1s/v10", "s=1; Path=/b1s/v10"),
        ("v1", "s=1; Secure; SameSite=None", "s=1; SameSite=None; Secure, s=1; SameSite=None"),
        ("v1", "s=1; Secure; Partitioned", "s=1; Partitioned; Secure, s=1; Partitioned"),
        ("v1", "__Secure-s=1; Secure", "__Secure-s=1; Secure, __Secure-s=1"),
    ],
)
async def test_attributes(erp, target, cookie, expected):
    origin, proxy = erp
    origin.script = lambda _: reply(200, [("Set-Cookie", cookie), ("Set-Cookie", "other=2")])
    answer = await send(proxy.urls[target], Ask("GET", "/a"))
    assert answer.header("set-cookie") == f"{expected}, other=2"


@pytest.mark.parametrize(("scheme", "warnings"), [("http", 1), ("https", 0)])
def test_secure_stays_on_a_listener_that_others_can_reach(scheme, warnings):
    """No process, since tests bind to loopback only."""
    settings = {"dialect": "odata", "upstream": "https://erp.example"}
    target = build({"targets": {"erp": settings}}).targets["erp"]
    by_host = links.LinksByHost(target, target.make_dialect())
    answer = Response(200, [("Set-Cookie", "s=hush; Secure")])
    with capture_logs() as events:
        for host in ("a.example", "b.example"):
            assert by_host.get(scheme, host, False).rewrite_headers(answer) == answer
    assert [event["event"] for event in events] == ["cookie_needs_tls"] * warnings
    assert "hush" not in repr(events)
