"""Rewriting links in a body that comes in pieces."""

import json
import random

import pytest

from coalescer.config.addresses import BaseUrl
from coalescer.wire import links

UPSTREAM = BaseUrl.parse("https://api.example")
PATTERN = links.link_pattern(links.json_url_pattern(UPSTREAM.origin_pattern(), ""))


def page(base):
    link = f"{base}/next"
    stays = "https://api.example/stays"
    return {
        "value": [
            {"@odata.id": stays, "nextLink": stays, "kids@odata.nextLink": link},
            {"text": json.dumps({"@odata.nextLink": stays}), "tricky": '}}{\\"\\' * 900},
            {'x"nextLink': stays, "@odata.nextLink": "https://api.example.org/other"},
        ],
        'quoted"nextLink': stays,
        "@odata.context": stays,
        "@odata.deltaLink": link,
        "d": {"__next": link},
        "nextLink": link,
    }


@pytest.mark.parametrize("seed", range(40))
def test_links_are_rewritten_wherever_the_text_is_cut(seed):
    rng = random.Random(seed)
    indent = rng.choice([None, 2])
    text = json.dumps(page("https://API.example:443"), indent=indent).encode()
    rewriter, output, at = links.LinkRewriter(PATTERN, b"http://proxy/p"), b"", 0
    while at < len(text):
        size = rng.choice([1, 3, 50, 5000])
        output += rewriter.feed(text[at : at + size])
        at += size
    output += rewriter.feed(b"", last=True)
    assert output == json.dumps(page("http://proxy/p"), indent=indent).encode()


def costs(base):
    stays = "https://api.example/stays"
    return {
        "tags": {"nextLink": stays, "properties": {"nextLink": stays}},
        "text": '"properties":{',
        "properties": {"rows": [{"nextLink": stays}], "nextLink": f"{base}/next"},
        "after": {"nextLink": stays},
        "resourceLocation": f"{base}/made",
    }


@pytest.mark.parametrize("step", [1, 7, 10**6])
def test_a_bare_link_counts_in_the_outermost_properties_and_in_no_other_object(step):
    base = links.json_url_pattern(UPSTREAM.origin_pattern(), "")
    rewriter = links.LinkRewriter(links.link_pattern(base, in_properties=True), b"http://proxy")
    text = json.dumps(costs("https://api.example")).encode()
    output = b"".join(rewriter.feed(text[at : at + step]) for at in range(0, len(text), step))
    assert json.loads(output + rewriter.feed(b"", last=True)) == costs("http://proxy")


def test_a_link_with_escaped_slashes_is_rewritten():
    text = rb'{"nextLink" : "https:\/\/api.example\/a?b=\u0026"}'
    rewritten = links.LinkRewriter(PATTERN, b"http://proxy").feed(text, last=True)
    assert rewritten == rb'{"nextLink" : "http://proxy\/a?b=\u0026"}'
