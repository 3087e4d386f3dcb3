"""The manual's commands and configs are run. An emulator stands in for a service with accounts."""

import os
import re
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from coalescer.batching.caller import Phase
from coalescer.cli import main
from tests.emulators import DataverseEmulator
from tests.emulators.workloads import Graph
from tests.support.client import send, send_all
from tests.support.collector import Collector, caller_id, traced
from tests.support.docs import PAGES, ROOT, blocks
from tests.support.forwarding import environment, finish, server_tls
from tests.support.proxy import Proxy

GRAPH, GRAPH_URL = Graph(), "https://graph.microsoft.com"
ALL_TEXT = "".join((ROOT / page).read_text() for page in PAGES)
APP = """
from urllib.request import Request, urlopen

urlopen(Request("{url}", headers={headers})).read()
"""


def shell(script, folder=ROOT, **variables):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    done = finish(["sh", "-ec", script], environment(PATH=path, **variables), cwd=folder)
    assert done.returncode == 0, done.stderr
    return done


def app_that_reads(upstream):
    ask = GRAPH.read(1)
    return APP.format(url=upstream.url + ask.target, headers=ask.headers)


def test_the_make_targets_exist():
    named = set(re.findall(r"(?m)(?:^|`)make ([a-z-]+)", ALL_TEXT))
    assert {"demo", "test"} <= named
    assert named <= set(re.findall(r"(?m)^([a-z-]+):", (ROOT / "Makefile").read_text()))


def test_the_extras_exist():
    named = set(re.findall(r"(?:pip install '\.|coalescer-proxy)\[(\w+)\]", ALL_TEXT))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "tracing" in named
    assert named <= set(project["optional-dependencies"])


@pytest.mark.parametrize(
    ("page", "at", "summary"),
    [("README.md", 1, "1 request went direct; batching"), ("docs/run.md", 0, "1 request made 1")],
)
def test_the_first_commands_work(page, at, summary, tmp_path):
    # The tests' own environment is that installation.
    commands = blocks(page, "sh")[at].removeprefix("pip install .\n").splitlines()
    config = tmp_path / "coalescer.yaml"
    with GRAPH.emulator() as up:
        (tmp_path / "app.py").write_text(app_that_reads(up))
        for command in commands:
            done = shell(command.replace(GRAPH_URL, up.url), tmp_path)
            if config.exists():
                config.write_text(config.read_text().replace(GRAPH_URL, up.url))
    assert summary in done.stderr


@pytest.mark.parametrize("page", ["configuration.md", "rate-limits.md", "tracing.md"])
def test_each_config_passes_with_no_warning(page, tmp_path):
    (text,) = blocks(f"docs/{page}", "yaml")
    if "targets:" not in text:
        text += (ROOT / "config/graph.yaml").read_text()
    (tmp_path / "config.yaml").write_text(text)
    checked = CliRunner().invoke(main, ["check", str(tmp_path / "config.yaml")])
    assert (checked.exit_code, checked.stderr) == (0, "")


def test_the_forward_port_s_variables_work(authority, tmp_path):
    (text,), (_, exports) = blocks("docs/run.md", "yaml"), blocks("docs/run.md", "sh")
    config, ca_dir, ca_file = yaml.safe_load(text), str(tmp_path / "ca"), tmp_path / "upstream.pem"
    exports = exports.replace(config["forward"]["ca_dir"], ca_dir)
    authority.cert_pem.write_to_path(ca_file)
    with GRAPH.emulator(tls=server_tls(authority, "127.0.0.1")) as up:
        config["forward"].update(ca_dir=ca_dir, listen=0)
        config["targets"]["graph"].update(upstream=up.url, ca_file=str(ca_file))
        (tmp_path / "app.py").write_text(app_that_reads(up))
        with Proxy(config) as proxy:
            exports = exports.replace("http://127.0.0.1:8081", proxy.forward_url)
            shell(f'{exports}test -s "$NODE_EXTRA_CA_CERTS"\npython app.py', tmp_path)
            assert proxy.metric("requests_total", target="graph", code="200") == 1


def test_the_certificate_is_where_the_page_says(tmp_path):
    (commands,) = blocks("docs/base-url.md", "sh")
    assert "BEGIN CERTIFICATE" in shell(f'{commands}cat "$NODE_EXTRA_CA_CERTS"', tmp_path).stdout


async def test_the_sampler_s_variables_are_followed():
    _, exports = blocks("docs/tracing.md", "sh")
    env = dict(pair.split("=") for pair in shlex.split(exports)[1:])
    with GRAPH.emulator() as up, Collector() as collector:
        with Proxy.to("graph", up.url, top=collector.settings, env=env) as proxy:
            await send_all(proxy.url, [GRAPH.read(n) for n in range(30)])
            await send(proxy.url, traced(GRAPH.read(1), 0))
        parents = [span.parent for span in collector.spans("server")]
    assert caller_id(0) in parents
    assert parents.count(None) < 10  # of 30, each with a chance of one in a hundred


def test_the_group_example_links_two_records():
    (script,) = blocks("docs/features.md", "sh")
    with DataverseEmulator() as up, Proxy.to("dataverse", up.url) as proxy:
        done = shell(script.replace("http://127.0.0.1:8080", proxy.url), TOKEN="a")
    assert sorted(done.stdout.splitlines()) == [f"step {n}: 204" for n in (1, 2, 3)]
    (account,), (contact,) = up.store["accounts"].values(), up.store["contacts"]
    assert account["primarycontactid"] == f"contacts({contact})"


def test_explain_prints_what_is_shown(monkeypatch):
    monkeypatch.chdir(ROOT)
    command, _, shown = blocks("docs/configuration.md", "console")[0].partition("\n")
    assert CliRunner().invoke(main, shlex.split(command)[2:]).output == shown


def test_the_diagram_has_every_phase():
    (diagram,) = blocks("docs/architecture.md", "text")
    assert set(re.findall(r"[A-Z_]+", diagram)) == {phase.name for phase in Phase}
