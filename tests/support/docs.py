"""The manual's pages, and the fenced blocks in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [str(path.relative_to(ROOT)) for path in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]]
PAGES.sort()

_FENCED = re.compile(r"(?ms)^ *(```+|~~~+) *(\S*)[^\n]*\n(.*?)^ *\1")


def fenced(text):
    """Each block's language and content."""
    return [(language, content) for _, language, content in _FENCED.findall(text)]


def blocks(page, language):
    return [content for kind, content in fenced((ROOT / page).read_text()) if kind == language]
