"""More of `coalescer run`. Each test needs processes of its own."""

import json
import os
import signal
import sys
import time

import pytest

from tests.emulators import json_reply
from tests.proxy.test_run import AT_ONCE, CURL, FLAGS, GRAPH, config_for, graph
from tests.proxy.test_tunnels import reload
from tests.support.client import send_all
from tests.support.forwarding import (
    OutboundProxy,
    TcpServer,
    environment,
    finish,
    run_command,
    server_tls,
)
from tests.support.origin import Origin, reply
from tests.support.proxy import Proxy, wait_until
from tests.support.waiting import full_at

__all__ = ["graph"]


def test_observe_batches_nothing_and_foresees_the_gain(graph, tmp_path):
    up, env = graph
    script = f"{AT_ONCE} '{up.url}/v1.0/users/item-[1-8]'"
    # However the requests are spread out, those after the first call wait for its one slot.
    up.latency = 1
    settings = {"window": full_at(5), "max_in_flight": 1, "upstream": f"{up.url}/v1.0"}
    config = config_for(up, tmp_path, **settings)
    done = finish(run_command(*config, "--observe", "--", "sh", "-c", script), env)
    assert (len(up.calls), up.batches) == (8, [])
    assert done.stderr.splitlines()[0] in [
        f"coalescer: api: 8 requests went direct; batching would have made {gain}."
        for gain in ("2 upstream calls, 6 saved (75%)", "3 upstream calls, 5 saved (62%)")
    ]


def test_verify_is_waited_for_and_finds_a_planted_difference(graph, tmp_path):
    up, env = graph
    up.latency = 0.1
    up.canned_in_batch["/v1.0/users/item-3"] = json_reply(200, {"id": "someone else"})
    script = f"{AT_ONCE} '{up.url}/v1.0/users/item-[1-6]'"
    config = config_for(up, tmp_path, window=full_at(6), max_in_flight=2)
    done = finish(run_command(*config, "--verify", "--", "sh", "-c", script), env)
    assert "6 batched reads asked again directly: 5 the same, 1 different, 0 not" in done.stderr
    assert "Note: A batched read's answer differed" in done.stderr


def test_a_client_with_roots_of_its_own_is_named_as_the_cause(graph, tmp_path):
    up, env = graph
    command = ("curl", "-sS", "--cacert", tmp_path / "company.pem", f"{up.url}/v1.0/me")
    done = finish(run_command(*config_for(up, tmp_path), "--", *command), env)
    assert done.returncode == 60
    assert "Note: A client broke off its TLS handshake" in done.stderr
    assert "Have it load the file that SSL_CERT_FILE names." in done.stderr
    assert "ignores HTTPS_PROXY" not in done.stderr


def test_a_certificate_that_only_the_app_trusts_has_the_summary_name_ca_file(graph, tmp_path):
    up, _ = graph
    script = f"{CURL} --cacert both.pem {up.url}/v1.0/me"
    command = "sh", "-c", f'cat company.pem "$SSL_CERT_FILE" >both.pem; {script}'

    def under_run(**settings):
        config = config_for(up, tmp_path, **settings)
        return finish(run_command(*config, "--", *command), environment(), cwd=tmp_path)

    assert "1 failed (upstream_tls). If only the app trusts" in (summary := under_run().stderr)
    assert "`ca_file`" in summary
    direct = finish(command, environment(), cwd=tmp_path).stdout
    assert under_run(ca_file="company.pem").stdout == direct == '{"id":"a","version":"v1.0"}'


def test_after_a_tunnelled_sign_in_the_summary_names_both_causes(graph, authority, tmp_path):
    up, env = graph
    with Origin(lambda _: reply(body=b"token"), server_tls(authority, "login.localhost")) as login:
        host = f"login.localhost:{login.port}"
        command = "sh", "-c", f"{CURL} https://{host}; {CURL} --noproxy '*' {up.url}/v1.0/me"
        done = finish(run_command(*config_for(up, tmp_path), "--", *command), env)
        assert done.stdout == finish(command, env).stdout == 'token{"id":"a","version":"v1.0"}'
    _, wrong_url, ignored = done.stderr.splitlines()
    assert f"other hosts, such as {host}." in wrong_url
    assert "ignores HTTPS_PROXY" in ignored and "before Node 24" in ignored


def test_the_outbound_proxy_and_its_exemptions_are_kept(graph, authority, tmp_path):
    up, env = graph
    tls = server_tls(authority, "login.localhost", "near.localhost")
    with OutboundProxy() as outbound, Origin(lambda _: reply(body=b"token"), tls) as other:
        env |= {"HTTPS_PROXY": outbound.url, "NO_PROXY": "near.localhost"}
        urls = [f"https://{name}.localhost:{other.port}" for name in ("login", "near")]
        script = f"{CURL} {' '.join(urls)} {up.url}/v1.0/me"
        done = finish(run_command(*config_for(up, tmp_path), "--", "sh", "-c", script), env)
    assert done.stdout == 'tokentoken{"id":"a","version":"v1.0"}'
    assert outbound.asked == [url.removeprefix("https://") for url in (urls[0], up.url)]


def test_a_no_proxy_that_covers_a_target_is_narrowed_and_other_hosts_are_named(graph, tmp_path):
    up, env = graph
    with OutboundProxy() as outbound:
        env |= {"https_proxy": outbound.url, "no_proxy": "*"}
        done = finish(run_command(*FLAGS, "--", "sh", "-c", f"{CURL} {up.url}/v1.0/me"), env)
    assert json.loads(done.stdout)["id"] == "a"
    assert not outbound.asked
    assert f"called other hosts, such as {up.url.removeprefix('https://')}." in done.stderr


@pytest.mark.parametrize(
    ("program", "code", "why"),
    [("no-such-program", 127, "command not found"), (__file__, 126, "Permission denied")],
)
def test_a_command_that_cannot_run(tmp_path, program, code, why):
    done = finish(run_command(*FLAGS, "--", program), environment(TMPDIR=tmp_path))
    assert (done.returncode, done.stderr) == (code, f"Error: cannot run {program!r}: {why}\n")
    assert not list(tmp_path.iterdir())


async def test_serve_keeps_observing_after_a_reload():
    with GRAPH.emulator() as up:
        config = {"targets": {"api": {"dialect": "graph", "upstream": up.url}}}
        with Proxy(config, flags=["--observe"]) as proxy:
            reload(proxy)
            answers = await send_all(proxy.url, [GRAPH.read(n) for n in range(3)])
    assert {answer.how for answer in answers} == {"direct; reason=observe"}


def test_the_exit_code_survives_closed_streams_and_an_ignored_sigchld():
    def as_a_daemon_might():
        os.close(0)
        os.close(1)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)

    command = run_command(*FLAGS, "--", "sh", "-c", "test -e /dev/fd/0 || exit 7")
    assert finish(command, environment(), preexec_fn=as_a_daemon_might).returncode == 7


SENDS_AND_LEAVES = """
import os, socket, sys
near = socket.create_connection(("127.0.0.1", os.environ["HTTPS_PROXY"].rpartition(":")[2]))
near.sendall(f"CONNECT {sys.argv[1]} HTTP/1.1\\r\\n\\r\\n".encode())
near.recv(99)
near.sendall(bytes(8_000_000))
"""


def test_what_the_command_sent_into_a_tunnel_arrives_after_it_has_ended():
    totals = []

    def read_slowly(connection):
        total = 0
        try:
            while piece := connection.recv(1 << 16):
                total += len(piece)
                time.sleep(0.01)
        finally:
            totals.append(total)

    with TcpServer(read_slowly) as server:
        program = sys.executable, "-c", SENDS_AND_LEAVES, f"a.localhost:{server.port}"
        assert finish(run_command(*FLAGS, "--", *program), environment()).returncode == 0
        assert wait_until(lambda: totals, "the server's read") == [8_000_000]
