"""The manual's tables are complete, and its links lead somewhere."""

import re

import pytest

from coalescer.dialects.parts import Reason
from coalescer.errors import PROBLEM_NAMES
from coalescer.scheduler.labels import FlushReason, Hold
from tests.support.docs import PAGES, ROOT


def named_in_tables(page, heading):
    section = (ROOT / "docs" / page).read_text().split(f"## {heading}\n")[1].split("\n#")[0]
    return set(re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|.*", section))))


def test_every_reason_and_error_is_explained():
    assert set(Reason) <= named_in_tables("troubleshooting.md", "Little or nothing is batched")
    assert set(Hold) <= named_in_tables("troubleshooting.md", "Requests are slower than before")
    assert set(FlushReason) <= named_in_tables("metrics.md", "Why a window was sent")
    assert set(PROBLEM_NAMES) <= named_in_tables("guarantees.md", "Errors")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = ROOT / name
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
