"""The Dockerfile, built with buildah on a local base, and run."""

import ast
import configparser
import contextlib
import json
import os
import re
import signal
import ssl
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from coalescer import __version__
from tests.emulators.workloads import Graph
from tests.support.client import send_all
from tests.support.collector import Collector
from tests.support.proxy import FIXED_WINDOW, wait_until

from .pods import local_values, probe
from .tools import ROOT, TOOLS, attempt, fetch, free_ports, run, running

pytestmark = pytest.mark.timeout(600)

NETWORK_SETTINGS = {"index-url", "extra-index-url", "proxy", "trusted-host", "timeout", "retries"}


def write_pip_secrets(folder):
    """The options that let pip in the build reach the index that pip here uses."""
    settings, bundle = {}, ssl.get_default_verify_paths().cafile
    lines = run(sys.executable, "-m", "pip", "config", "list").splitlines()
    for line in sorted(lines, key=lambda line: line.startswith(":env:")):
        key, _, quoted = line.partition("=")
        name, value = key.rpartition(".")[2], ast.literal_eval(quoted)
        if name == "cert":
            bundle = value
        elif name in NETWORK_SETTINGS:
            settings[name] = " ".join(v for v in value.split() if not v.startswith("file:"))
    options = [f"--secret=id=pip-config,src={folder / 'pip.conf'}"]
    if bundle:
        settings["cert"] = "/run/secrets/ca-bundle"
        options.append(f"--secret=id=ca-bundle,src={bundle}")
    config = configparser.RawConfigParser()
    config["global"] = {name: value for name, value in settings.items() if value}
    with (folder / "pip.conf").open("w") as file:
        config.write(file)
    return options


class Image:
    def __init__(self, folder):
        self._folder = folder
        # A store of its own, and the two modes that work inside another container.
        self.buildah = [
            *("env", "BUILDAH_ISOLATION=chroot", "buildah", "--storage-driver=vfs"),
            *(f"--root={folder / 'store'}", f"--runroot={folder / 'run'}"),
        ]

    def build(self):
        base = run(*self.buildah, "from", "scratch").strip()
        run(*self.buildah, "add", base, TOOLS / "base-trixie.tar", "/")
        run(*self.buildah, "commit", "--rm", base, "test-base")
        # The OCI format has no place for a health check.
        options = ["--format=docker", "--pull-never", "--build-arg=BASE=test-base", "-tcoalescer"]
        run(*self.buildah, "bud", *options, *write_pip_secrets(self._folder), ROOT)
        self.settings = json.loads(run(*self.buildah, "inspect", "coalescer"))["Docker"]["config"]
        self.container = run(*self.buildah, "from", "--pull-never", "coalescer").strip()
        self.root = Path(run(*self.buildah, "mount", self.container).strip())

    def command(self, *command, options=()):
        return [*self.buildah, "run", "--cap-drop=all", *options, self.container, "--", *command]

    def files(self):
        found = run("find", self.root, "-xdev", "-type", "f", "-printf", "%P %T@\n")
        return set(found.splitlines())


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    image = Image(tmp_path_factory.mktemp("image"))
    try:
        image.build()
        yield image
    finally:
        run(*image.buildah, "rm", "--all")
        run(*image.buildah, "rmi", "--all", "--force")


def innermost_descendant(pid):
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            if f"\nPPid:\t{pid}\n" in status.read_text():
                return innermost_descendant(int(status.parent.name))
    return pid


def test_hadolint_passes():
    run("hadolint", "--failure-threshold=style", ROOT / "Dockerfile")


def test_the_image_has_the_starter_configs(image):
    printed = run(*image.command("coalescer", "init", "bulk"))
    assert printed == (ROOT / "config/bulk.yaml").read_text()


async def test_the_image_batches_as_non_root_and_writes_nothing(image, app, tmp_path):
    graph, (port, admin) = Graph(), free_ports(2)
    health = image.settings["Healthcheck"]["Test"][1:]
    check_health = image.command(*health, options=[f"--env=ADMIN_PORT={admin}"])
    mount = [f"--volume={tmp_path}:/etc/coalescer:ro"]
    start = image.command(*image.settings["Entrypoint"], *image.settings["Cmd"], options=mount)
    sidecar = app.render({"ports": {"admin": admin}}).proxy
    tmp_path.chmod(0o755)
    assert "not ready" in attempt(*check_health).stderr
    before = image.files()
    with graph.emulator() as upstream, Collector() as collector:
        target = {"dialect": "graph", "upstream": upstream.url, "window": FIXED_WINDOW}
        config = {"listen": port, "admin": admin, "targets": {"graph": target}}
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(config | collector.settings))
        with running(*start, stdin=subprocess.DEVNULL) as buildah:
            wait_until(lambda: fetch(f"http://127.0.0.1:{admin}/readyz"), "the container", 90)
            pid = innermost_descendant(buildah.pid)
            try:
                user = Path(f"/proc/{pid}").stat().st_uid
                asks = [graph.read(number) for number in range(5)]
                answers = await send_all(f"http://127.0.0.1:{port}", asks)
                run(*check_health)
                for name in ("startupProbe", "livenessProbe"):
                    run(*image.command(*sidecar[name]["exec"]["command"]))
                page = fetch(f"http://127.0.0.1:{admin}/")
            finally:
                os.kill(pid, signal.SIGTERM)
            assert buildah.wait(60) == 0
    assert user != 0
    assert all(map(graph.is_answer_to, asks, answers))
    assert any(answer.how.startswith("batched") for answer in answers)
    assert "status.json" in page
    assert len(collector.spans("server")) == len(asks)
    assert image.files() == before


def test_the_forward_port_works_on_volumes_that_root_owns(image, app, tmp_path):
    values = local_values("https://graph.localhost")
    manifests = app.render(values, {"sidecar": {"forward": True}})
    sidecar, mounts = manifests.proxy, []
    for mount in sidecar["volumeMounts"]:
        (folder := tmp_path / mount["name"]).mkdir()
        folder.chmod(0o1777)  # as the kubelet makes an emptyDir in memory
        mounts.append(f"--volume={folder}:{mount['mountPath']}")
    config = manifests.file("config.yaml").replace("0.0.0.0:", "127.0.0.1:")
    (tmp_path / "coalescer-config/config.yaml").write_text(config)
    start = image.command(*image.settings["Entrypoint"], *sidecar["args"], options=mounts)
    with running(*start, stdin=subprocess.DEVNULL) as buildah:
        wait_until(lambda: probe(sidecar, "startupProbe"), "the container", 90)
        os.kill(innermost_descendant(buildah.pid), signal.SIGTERM)
        assert buildah.wait(60) == 0
    public = tmp_path / "coalescer-trust"
    modes = {path.name: path.stat().st_mode & 0o777 for path in public.iterdir()}
    assert modes.keys() >= {"ca.pem", "bundle.pem"} and {*modes.values()} == {0o644}
    assert (public / "bundle.pem").read_text().count("BEGIN CERTIFICATE") > 50
    assert (tmp_path / "coalescer-authority/ca-key.pem").stat().st_mode & 0o777 == 0o600


def test_the_tested_python_is_the_default_bases(image):
    (version,) = re.findall(r"ARG BASE=python:([0-9.]+)-", (ROOT / "Dockerfile").read_text())
    assert run(*image.command("python3", "--version")).startswith(f"Python {version}.")


def test_the_user_is_a_number_that_kubernetes_can_check(image):
    assert image.settings["User"] == "65532:65532"
    assert run(*image.command("id", "-u")).strip() == "65532"


def test_every_package_is_pinned_and_no_build_input_is_left(image):
    def normal(pin):
        return re.sub(r"[-_.]+", "-", pin.lower().replace("==", "-"))

    pins = set(map(normal, (ROOT / "constraints.txt").read_text().splitlines()))
    found = image.root.glob("opt/coalescer/lib/*/site-packages/*.dist-info")
    assert {normal(path.stem) for path in found} - pins == {
        normal(f"coalescer-proxy-{__version__}")
    }
    for path in ("src", "etc/pip.conf", "run/secrets/ca-bundle"):
        assert not (image.root / path).exists()
