"""The package and the chart, installed away from the checkout in the ways that a user would."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from coalescer import __version__

from .charts import Chart
from .tools import DEPLOY, ROOT, TOOLS, run

pytestmark = pytest.mark.timeout(400)


def copy_repository(folder):
    """A repository of the files that git knows, so that ignored ones cannot hide a gap."""
    copy = folder / "repository"
    names = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in names.split("\0"):
        if not ((ROOT / name).is_file() or (ROOT / name).is_symlink()):
            continue
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name, follow_symlinks=False)
    run("git", "init", cwd=copy)
    run("git", "add", ".", cwd=copy)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    run("git", *identity, "commit", "--no-gpg-sign", "--message", "Copy", cwd=copy)
    return copy


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    """What `make dist` built. The repository that it came from is gone."""
    folder = tmp_path_factory.mktemp("release")
    repository = copy_repository(folder)
    path = os.pathsep.join([os.environ["PATH"], str(TOOLS / "bin")])
    run("make", "dist", f"PYTHON={sys.executable}", cwd=repository, env=os.environ | {"PATH": path})
    shutil.move(repository / "dist", folder)
    shutil.rmtree(repository)
    return folder / "dist"


def install(source, venv):
    run(sys.executable, "-m", "venv", "--without-pip", venv)
    options = ["--no-compile", "--constraint", ROOT / "constraints.txt"]
    run(sys.executable, "-m", "pip", "--python", venv, "install", *options, source)


def run_installed(venv, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return run(venv / "bin/coalescer", *arguments, cwd=venv, env=environment)


def assert_the_demo_runs(venv):
    assert "answers are equal" in run_installed(venv, "demo")
    assert list(venv.glob("lib/*/site-packages/coalescer/app/admin/status.html"))


@pytest.fixture(scope="module")
def wheel_venv(dist):
    (wheel,) = dist.glob("*.whl")
    install(wheel, venv := dist.with_name("venv"))
    return venv


def test_the_demo_runs_from_the_wheel(wheel_venv):
    assert_the_demo_runs(wheel_venv)


def test_every_starter_config_from_the_wheel_passes_with_no_warning(wheel_venv, tmp_path):
    names = [line.split()[0] for line in run_installed(wheel_venv, "init").splitlines() if line]
    assert names == sorted(path.stem for path in ROOT.glob("config/*.yaml"))
    for name in names:
        result = subprocess.run(
            ["/bin/sh", "-c", f"coalescer init {name} > c.yaml && coalescer check c.yaml"],
            cwd=tmp_path,
            env={"PATH": str(wheel_venv / "bin")},
            capture_output=True,
            text=True,
        )
        assert (name, result.returncode, result.stderr) == (name, 0, "")
        assert (tmp_path / "c.yaml").read_text() == (ROOT / f"config/{name}.yaml").read_text()


def test_the_demo_runs_from_a_git_url(tmp_path):
    repository = copy_repository(tmp_path)
    install(f"git+{repository.as_uri()}", tmp_path / "venv")
    shutil.rmtree(repository)
    assert_the_demo_runs(tmp_path / "venv")


def test_the_packaged_chart_works_alone_and_as_a_dependency(dist, wheel_venv, tmp_path):
    package, parent = dist / f"coalescer-{__version__}.tgz", tmp_path / "app"
    shutil.copytree(DEPLOY / "helm/example-app", parent, ignore=shutil.ignore_patterns("charts"))
    (parent / "charts").mkdir()
    shutil.copy(package, parent / "charts")
    dashboard = json.loads((DEPLOY / "grafana/coalescer.json").read_text())
    for chart in (Chart(package, is_parent=False), Chart(parent, is_parent=True)):
        manifests = chart.render("monitored")
        assert json.loads(manifests.file("coalescer.json")) == dashboard
        assert manifests.one("PrometheusRule")["spec"]["groups"][0]["rules"]
        (tmp_path / "config.yaml").write_text(manifests.file("config.yaml"))
        assert "dialect: graph" in run_installed(wheel_venv, "check", tmp_path / "config.yaml")
