"""Through the forward port, a host that gives no answer seems down, as it does directly."""

import subprocess

import pytest

from tests.support.forwarding import TcpServer, environment
from tests.support.origin import Origin, closed_port
from tests.support.proxy import Proxy


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    def hang_up(connection):  # as a container's published port does, until the server is up
        connection.recv(1 << 16)

    folder = tmp_path_factory.mktemp("closed")
    with Origin() as up, TcpServer(hang_up) as mute, TcpServer(hang_up) as other_mute:
        urls = {
            "up": up.url,
            "closed": f"http://127.0.0.1:{closed_port()}",
            "closed-tls": f"https://127.0.0.1:{closed_port()}",
            "mute": mute.url,
        }
        targets = {name: {"dialect": "graph", "upstream": url} for name, url in urls.items()}
        urls |= {"other closed": f"http://127.0.0.1:{closed_port()}", "other mute": other_mute.url}
        forward = {"listen": "127.0.0.1:0", "ca_dir": str(folder)}
        with Proxy({"targets": targets, "forward": forward}) as proxy:
            yield proxy, urls, folder / "public/ca.pem"


@pytest.mark.parametrize("path", ["/health", "/v1.0/me"])
@pytest.mark.parametrize("flags", [(), ("--proxytunnel",)], ids=["whole URL", "CONNECT"])
def test_curl_finds_the_same_hosts_up(hosts, path, flags):
    proxy, urls, roots = hosts

    def found_up(*through):
        curl = ["curl", "-s", "--cacert", roots, *through]
        return [
            name
            for name, url in urls.items()
            if not subprocess.run([*curl, url + path], env=environment(), timeout=30).returncode
        ]

    before = proxy.metric("requests_total", target="closed", code="502")
    assert found_up("--proxy", proxy.forward_url, *flags) == found_up() == ["up"]
    assert proxy.metric("requests_total", target="closed", code="502") == before + 1
