"""The start-up hook leaves a Python as it was, on each version that the machine has."""

import ast
import shutil
import sys
from pathlib import Path

import pytest

from coalescer.app.run.clients import sitecustomize
from tests.proxy.test_run import arrange
from tests.support.forwarding import finish

PYTHONS = [
    sys.executable,
    *filter(None, [shutil.which("python3", path="/usr/bin")]),
    *sorted(map(str, Path.home().glob(".pyenv/versions/*/bin/python"))),
]
REPORT = """
import sys
print(sorted(sys.modules), sys.path)
print(getattr(sys.modules.get("sitecustomize"), "__file__", "").rstrip("c"))
import pkgutil, aiohttp
print(type(getattr(aiohttp, "__loader__", None)), pkgutil.get_data("aiohttp", "__init__.py"))
try:
    import pycurl
except ImportError as error:
    print(error)
"""


@pytest.mark.parametrize("own_hook", [None, "print('own hook')", "import missing"])
@pytest.mark.parametrize("python", PYTHONS)
def test_modules_paths_and_the_apps_own_hook_are_as_directly(tmp_path, python, own_hook):
    (own := tmp_path / "own/aiohttp").mkdir(parents=True)
    (own / "__init__.py").write_text("# the app's own package, under a name that the hook knows")
    if own_hook:
        (own.parent / "sitecustomize.py").write_text(own_hook)
    environ = {"PYTHONPATH": str(own.parent), "PYTHONWARNINGS": "error"}
    environ["PYTHONDONTWRITEBYTECODE"] = "1"
    _, given = arrange(tmp_path, environ)
    assert given["PYTHONPATH"] != environ["PYTHONPATH"]
    direct, hooked = (finish([python, "-c", REPORT], env, cwd=own) for env in (environ, given))
    assert direct.returncode == 0, direct.stderr
    assert (hooked.stdout, hooked.stderr) == (direct.stdout, direct.stderr)


def test_it_needs_no_newer_syntax():
    tree = ast.parse(Path(sitecustomize.__file__).read_text(), feature_version=(3, 4))
    newer = (ast.JoinedStr, ast.AnnAssign, ast.Nonlocal)
    assert not [node for node in ast.walk(tree) if isinstance(node, newer)]
    assert not any(getattr(node, "annotation", None) for node in ast.walk(tree))
