"""The manual's examples run, and its tables are complete."""

import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from click.testing import CliRunner

from coalescer.cli import main
from coalescer.dialects.parts import Reason
from coalescer.errors import PROBLEM_NAMES
from coalescer.scheduler.labels import FlushReason, Hold
from tests.emulators import DataverseEmulator
from tests.support.proxy import Proxy

ROOT = Path(__file__).parents[2]


def code_block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)[1]


def test_the_group_example_links_two_records():
    with DataverseEmulator() as up, Proxy.to("dataverse", up.url) as proxy:
        script = code_block("docs/features.md", "sh").replace("http://127.0.0.1:8080", proxy.url)
        env = {"PATH": os.environ["PATH"], "TOKEN": "a"}
        output = subprocess.check_output(["sh", "-c", script], env=env, text=True)
    assert sorted(output.splitlines()) == [f"step {n}: 204" for n in (1, 2, 3)]
    (account,), (contact,) = up.store["accounts"].values(), up.store["contacts"]
    assert account["primarycontactid"] == f"contacts({contact})"


def test_the_explain_example_prints_what_it_shows(monkeypatch):
    monkeypatch.chdir(ROOT)
    command, _, shown = code_block("docs/configuration.md", "console").partition("\n")
    assert CliRunner().invoke(main, shlex.split(command)[2:]).output == shown


def named_in_tables(page, heading):
    section = (ROOT / "docs" / page).read_text().split(f"## {heading}\n")[1].split("\n#")[0]
    return set(re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|.*", section))))


def test_every_reason_and_error_is_explained():
    assert set(Reason) <= named_in_tables("troubleshooting.md", "Little or nothing is batched")
    assert set(Hold) <= named_in_tables("troubleshooting.md", "Requests are slower than before")
    assert set(FlushReason) <= named_in_tables("metrics.md", "Why a window was sent")
    assert set(PROBLEM_NAMES) <= named_in_tables("guarantees.md", "Errors")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
