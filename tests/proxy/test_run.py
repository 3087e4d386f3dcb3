"""`coalescer run`: the command's life, its environment, and the summary."""

import os
import signal
import socket
import subprocess
import sys

import pytest
import yaml
from click.testing import CliRunner

from coalescer.app.run.environment import for_command, inherit
from coalescer.cli import main
from coalescer.config import roots
from coalescer.config.addresses import BaseUrl
from coalescer.config.build import build
from coalescer.errors import ConfigError
from coalescer.transport.ca import keystore
from coalescer.transport.ca.authority import Authority
from tests.emulators.workloads import WORKLOADS
from tests.support.forwarding import (
    environment,
    finish,
    run_command,
    server_tls,
)
from tests.support.origin import Origin
from tests.support.waiting import full_at

GRAPH = WORKLOADS["graph"]
FLAGS = ("--dialect", "graph", "--upstream", "https://graph.localhost")
CURL = "curl -sS -H 'Authorization: Bearer a'"
OWN_PROXY = "-Dhttps.proxyHost=out.localhost -Dhttps.proxyPort=3128"
AT_ONCE = f"{CURL} --no-progress-meter --parallel --parallel-immediate"


@pytest.fixture
def graph(authority, tmp_path):
    """An emulator on TLS, with an environment in which curl trusts it."""
    authority.cert_pem.write_to_path(tmp_path / "company.pem")
    with GRAPH.emulator(tls=server_tls(authority, "graph.localhost")) as up:
        up.url = up.url.replace("127.0.0.1", "graph.localhost")
        yield up, environment(CURL_CA_BUNDLE=tmp_path / "company.pem")


def config_for(up, folder, top=None, **settings):
    target = {"dialect": "graph", "upstream": up.url, **settings}
    (folder / "c.yaml").write_text(yaml.safe_dump({"targets": {"api": target}, **(top or {})}))
    return "--config", folder / "c.yaml"


def test_curl_is_batched_on_free_ports_and_the_summary_says_so(graph, tmp_path):
    up, env = graph
    script = (
        f"{AT_ONCE} '{up.url}/v1.0/users/item-[1-6]' -o '#1.json'; cat ?.json; "
        f"{CURL} {up.url}/v1.0/me"
    )
    direct = finish(["sh", "-c", script], env, cwd=tmp_path)
    up.calls.clear()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        top = {"listen": port, "admin": port, "forward": {"listen": port, "ca_dir": "unused"}}
        config = config_for(up, tmp_path, top, window=full_at(6), listen=port, exclude=["*/me"])
        done = finish(run_command(*config, "--", "sh", "-c", script), env, cwd=tmp_path)
    assert "item-6" in direct.stdout
    assert (done.returncode, done.stdout) == (0, direct.stdout)
    assert [len(call.parts) for call in up.calls] == [6, 0]
    assert done.stderr.splitlines() == [
        "coalescer: api: 7 requests made 2 upstream calls, 5 saved (71%).",
        "  1 went direct (excluded) because it matches the rule `*/me`. The setting is `exclude`.",
    ]
    assert not (tmp_path / "unused").exists()


def test_streams_and_the_exit_code_pass_and_nothing_is_left_behind(tmp_path):
    extra_out, extra_in = os.pipe()
    script = (
        f"cat; echo own error >&2; echo extra >/dev/fd/{extra_in}; "
        'find "$TMPDIR" -name "*key*"; echo "$HTTPS_PROXY"; exit 7'
    )
    command = run_command(*FLAGS, "sh", "-c", script)  # without --, and `-c` is still the command's
    options = {"input": "given\n", "pass_fds": [extra_in], "cwd": tmp_path}
    done = finish(command, environment(TMPDIR=tmp_path), **options)
    os.close(extra_in)
    with open(extra_out) as extra:
        assert extra.read() == "extra\n"
    given, url = done.stdout.split()
    assert (done.returncode, given, list(tmp_path.iterdir())) == (7, "given", [])
    own, headline, cause = done.stderr.splitlines()
    assert own == "own error"
    assert headline == "coalescer: no request arrived for https://graph.localhost."
    assert "ignores HTTPS_PROXY" in cause and "before Node 24" in cause
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(BaseUrl.parse(url).address)


# Each signal is answered by a call through the proxy, which must still be there.
COUNTS_SIGNALS = """
import signal, sys, urllib.request
numbers = [signal.SIGINT, signal.SIGHUP, signal.SIGUSR1]
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
print("started", flush=True)
while True:
    name = signal.Signals(signal.sigwait(numbers)).name
    print(name, urllib.request.urlopen(sys.argv[1]).headers["Via"], flush=True)
"""


def test_each_signal_reaches_the_command_once_and_the_proxy_outlives_it():
    def default_signals():  # the tests may run under nohup
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)

    with Origin() as up:
        url = f"http://api.localhost:{up.port}"
        flags = ("--dialect", "graph", "--upstream", url)
        with subprocess.Popen(
            run_command(*flags, "--", sys.executable, "-c", COUNTS_SIGNALS, url),
            env=environment(),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            process_group=0,
            preexec_fn=default_signals,
        ) as run:
            try:
                assert run.stdout.readline() == "started\n"
                # Ctrl-C is for the whole group, and `kill` for one process.
                for send, name in (
                    *[(os.killpg, "SIGINT")] * 3,
                    *((os.kill, name) for name in ("SIGHUP", "SIGINT", "SIGUSR1")),
                ):
                    send(run.pid, signal.Signals[name])
                    assert run.stdout.readline() == f"{name} 1.1 coalescer\n"
                run.terminate()
                rest, summary = run.communicate(timeout=60)
            except BaseException:
                os.killpg(run.pid, signal.SIGKILL)
                raise
    assert (run.returncode, rest) == (-signal.SIGTERM, "")
    assert "6 requests made 6 upstream calls, none saved." in summary
    with pytest.raises(ProcessLookupError):
        os.killpg(run.pid, 0)


def arrange(folder, environ, upstream="https://api.corp.localhost", **forward):
    target = {"dialect": "graph", "upstream": upstream}
    config = build({"targets": {"api": target}, "forward": {"ca_dir": str(folder), **forward}})
    config = inherit(config, environ, folder)
    return config, for_command(config, environ, "http://127.0.0.1:1", Authority(folder, []))


@pytest.mark.parametrize(
    ("upstream", "entry", "is_dropped", "is_exempt"),
    [
        *(
            ("https://api.corp.localhost", entry, True, True)
            for entry in ("*", ".corp.localhost", "*.localhost", "API.corp.localhost:443")
        ),
        ("https://api.corp.localhost", "orp.localhost", True, False),
        ("https://api.corp.localhost", "api.corp.localhost:8443", False, False),
        ("https://api.corp.localhost", "x.api.corp.localhost", False, False),
        ("http://127.0.0.1:9", "127.0.0.0/8", True, True),
        ("https://[::1]:9", "::1", True, True),
        ("https://[::1]:9", "127.0.0.0/8", False, False),
    ],
)
def test_no_proxy_entries(tmp_path, upstream, entry, is_dropped, is_exempt):
    environ = {"NO_PROXY": f"kept.localhost, {entry}", "ALL_PROXY": "out.localhost:3128"}
    config, given = arrange(tmp_path, environ, upstream)
    kept = ["kept.localhost"] if is_dropped else ["kept.localhost", entry]
    assert given["NO_PROXY"].split(",") == [*kept, "127.0.0.1:1"]
    assert config.targets["api"].proxy == (None if is_exempt else "http://out.localhost:3128")


def test_each_bundle_keeps_what_it_had_and_gains_our_authority(tmp_path, authority):
    theirs = authority.cert_pem.bytes()
    (tmp_path / "theirs").write_bytes(theirs)
    names = ("CURL_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "AWS_CA_BUNDLE")
    environ = dict.fromkeys(names, str(tmp_path / "theirs")) | {
        "http_proxy": "socks5://a.localhost"
    }
    config, given = arrange(tmp_path, environ)
    ours = (tmp_path / "ca.pem").read_bytes()
    for name in (*names, "REQUESTS_CA_BUNDLE"):
        assert (tmp_path / given[name]).read_bytes() == theirs + ours
    assert given["SSL_CERT_FILE"] == str(tmp_path / "public/bundle.pem")
    assert theirs in config.targets["api"].ca_file.read_bytes()
    assert given["http_proxy"] == environ["http_proxy"]  # no target is on plain HTTP


def test_an_outbound_proxy_that_cannot_be_kept_is_not_bypassed(tmp_path):
    with pytest.raises(ConfigError, match=r"^HTTPS_PROXY: expected http://") as refused:
        arrange(tmp_path, {"HTTPS_PROXY": "socks5://me:hunter2@a.localhost"})
    assert "hunter2" not in str(refused.value)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((*FLAGS, "--"), "give the command to run after --"),
        (("--", "true"), "give either --config alone, or --dialect and --upstream"),
        ((*FLAGS, "--observe", "--verify", "--", "true"), "use one and then the other"),
    ],
)
def test_bad_usage(arguments, expected):
    result = CliRunner().invoke(main, ["run", *arguments])
    assert (result.exit_code, expected in result.output) == (2, True)


@pytest.mark.parametrize("variable", ["http_proxy", "ALL_PROXY"])
def test_plain_http_stays_exempt_from_the_outbound_proxy_when_no_proxy_narrows(tmp_path, variable):
    outbound = "http://out.localhost:3128"
    config, given = arrange(tmp_path, {variable: outbound, "no_proxy": ".corp.localhost"})
    assert (given["no_proxy"], given["http_proxy"]) == ("127.0.0.1:1", "http://127.0.0.1:1")
    assert config.forward.proxy_for(BaseUrl.parse("http://db.corp.localhost")) is None
    assert config.forward.proxy_for(BaseUrl.parse("http://far.localhost")) == outbound


@pytest.mark.parametrize(
    ("names", "forward", "is_taken", "goes_by"),
    [
        ((), {}, True, None),
        (("https_proxy",), {}, True, None),
        (("https_proxy", "http_proxy"), {}, True, "http://out.localhost:3128"),
        (("http_proxy",), {}, False, None),
        ((), {"tunnel": ["login.localhost"]}, False, None),
        ((), {"proxy": "http://out.localhost:3128"}, False, None),
    ],
)
def test_plain_http_is_taken_only_if_it_keeps_its_route(
    tmp_path, names, forward, is_taken, goes_by
):
    config, given = arrange(tmp_path, dict.fromkeys(names, "http://out.localhost:3128"), **forward)
    assert (given.get("http_proxy") == "http://127.0.0.1:1") == is_taken
    if is_taken:
        assert config.forward.proxy_for(BaseUrl.parse("http://far.localhost")) == goes_by


def test_clients_that_read_no_variable_keep_the_systems_roots(tmp_path, authority):
    authority.cert_pem.write_to_path(tmp_path / "theirs")
    (tmp_path / ".wgetrc").write_text("password = hunter2")
    _, given = arrange(tmp_path, {"SSL_CERT_FILE": str(tmp_path / "theirs"), "HOME": str(tmp_path)})
    expected = roots.system() + (tmp_path / "ca.pem").read_bytes()
    assert expected.count(b"BEGIN") > 10
    for name in ("lwp.pem", "php.pem", "system.pem"):
        assert (tmp_path / "public" / name).read_bytes() == expected
    assert keystore.to_pem((tmp_path / "public/java.jks").read_bytes()).split() == expected.split()
    assert os.stat(given["WGETRC"]).st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("environ", "is_set_up"),
    [
        ({"JAVA_TOOL_OPTIONS": "-Xmx1g"}, True),
        ({"JAVA_TOOL_OPTIONS": OWN_PROXY, "https_proxy": "out.localhost:3128"}, True),
        ({"JAVA_TOOL_OPTIONS": OWN_PROXY, "https_proxy": "other.localhost:3128"}, False),
        ({"JAVA_TOOL_OPTIONS": "-DsocksProxyHost=a.localhost"}, False),
        ({"JAVA_TOOL_OPTIONS": "-Djavax.net.ssl.trustStoreType=KeychainStore"}, False),
        ({"JAVA_TOOL_OPTIONS": f"-Djavax.net.ssl.trustStore={__file__}"}, False),
        ({"_JAVA_OPTIONS": "-Djavax.net.ssl.trustStore=own.jks"}, False),
    ],
)
def test_java_is_left_alone_where_it_would_lose_a_setting(tmp_path, environ, is_set_up):
    before = environ.get("JAVA_TOOL_OPTIONS", "")
    after = arrange(tmp_path, environ)[1].get("JAVA_TOOL_OPTIONS", "")
    assert (after.startswith(before), after != before) == (True, is_set_up)


def test_a_rarer_bundle_is_trusted_too_and_a_damaged_one_is_named(tmp_path, authority):
    theirs, path = authority.cert_pem.bytes(), tmp_path / "theirs"
    path.write_bytes(theirs)
    config, _ = arrange(tmp_path, {"HTTPLIB2_CA_CERTS": str(path)})
    assert theirs in config.targets["api"].ca_file.read_bytes()
    path.write_bytes(theirs + theirs[:100] + theirs[200:])
    with pytest.raises(ConfigError, match=f"^NODE_EXTRA_CA_CERTS: {path} holds a damaged"):
        arrange(tmp_path, {"NODE_EXTRA_CA_CERTS": str(path)})
