"""pip and Helm upgrade only to a higher version, so every place that names one must agree."""

import re
from pathlib import Path

import pytest
import yaml

from coalescer import __version__

ROOT = Path(__file__).parents[2]
NAMED = re.compile(r"(?:coalescer[-:]|\$IMAGE:|coalescer, version: )([0-9]+\.[0-9]+\.[0-9]+)")


def read(path):
    return yaml.safe_load((ROOT / "deploy/helm" / path).read_text())


def test_the_version_is_above_that_of_the_last_release():
    assert [*map(int, re.findall("[0-9]+", __version__))] > [0, 2, 0]


def test_the_charts_have_the_package_s_version():
    chart, example = read("coalescer/Chart.yaml"), read("example-app/Chart.yaml")
    assert {
        chart["version"],
        chart["appVersion"],
        example["version"],
        example["dependencies"][0]["version"],
        read("example-app/values.yaml")["coalescer"]["image"]["tag"],
    } == {__version__}


@pytest.mark.parametrize("files", ["deploy/kubernetes/*.yaml", "docs/**/*.md"])
def test_the_manifest_and_the_docs_name_the_package_s_version(files):
    named = {found for path in ROOT.glob(files) for found in NAMED.findall(path.read_text())}
    assert named == {__version__}


def test_the_example_app_imports_nothing_of_the_package():
    app = (ROOT / "deploy/helm/example-app/files/app.py").read_text()
    assert not re.search(r"(?m)^\s*(?:from|import) coalescer", app)
