"""A low limit on open files bounds the callers, and leaves the proxy able to work."""

import contextlib
import json
import socket
import threading
from urllib.parse import urlsplit

import pytest

from tests.proxy.transparency.site import Site, read_answer, read_head
from tests.support.origin import reply
from tests.support.proxy import wait_until

LIMITED = """
import resource
from coalescer.cli import main

resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
main()
"""


@pytest.fixture(scope="module")
def limited(authority, tmp_path_factory):
    with Site(authority, tmp_path_factory.mktemp("limited"), command=("-c", LIMITED)) as site:
        yield site


@pytest.fixture
def crowd(limited):
    with contextlib.ExitStack() as stack:
        yield stack
    proxy = limited.proxy
    wait_until(lambda: proxy.metric("connections") == proxy.metric("open_tunnels") == 0, "rest")
    assert not proxy.events("accept_failed")


def ask(near, base=b""):
    with contextlib.suppress(OSError):  # its 503 may have come already
        near.sendall(b"GET %b/a HTTP/1.1\r\nHost: a\r\n\r\n" % base)


@pytest.mark.parametrize("way", ["reverse", "reverse, TLS"])
def test_those_admitted_can_all_call_at_once_and_the_rest_get_503(limited, crowd, way):
    arrived, go = [], threading.Event()

    def script(connection):
        arrived.append(read_head(connection))
        go.wait(60)
        connection.sendall(reply(200, {"Connection": "close"}))

    limited.script = script
    callers = [crowd.enter_context(limited.connect(way)[0]) for _ in range(300)]
    for near in callers:
        ask(near)
    status, body = read_answer(callers[-1])
    assert status == 503
    assert "256 open files" in json.loads(body)["detail"]
    admitted = int(limited.proxy.metric("connections"))
    wait_until(lambda: len(arrived) == admitted, "all their calls to arrive")
    assert limited.proxy.admin("/healthz") == "ok\n"
    go.set()
    assert 80 < admitted < 128
    statuses = [read_answer(near)[0] for near in callers[:-1]]
    assert statuses == [200] * admitted + [503] * (299 - admitted)


def test_tunnels_count_against_the_same_bound(limited, crowd):
    limited.script = read_head
    with pytest.raises(AssertionError, match="503"):
        for _ in range(128):
            crowd.enter_context(limited.connect("tunnel")[0])
    assert limited.ask("reverse")[0] == 503
    assert limited.proxy.admin("/healthz") == "ok\n"


def test_idle_connections_to_the_admin_port_shut_nobody_out(limited, crowd):
    limited.script = lambda near: read_head(near) and near.sendall(reply())
    address = "127.0.0.1", urlsplit(limited.proxy.admin_url).port
    for _ in range(300):
        crowd.enter_context(socket.create_connection(address))
    assert limited.proxy.admin("/healthz") == "ok\n"
    assert limited.ask("reverse")[0] == 200
