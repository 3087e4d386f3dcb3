"""Which callers may not see a text that is meant for several."""

import html
import json
from urllib.parse import quote

import pytest

from coalescer.batching.failures.quoting import headers_that_quote, not_allowed_to_see
from coalescer.dialects.parts import NO_LANE, Part
from coalescer.messages import Request

LONG = "Dear diary, today I told the bank that my salary is twice what it really is"


def posts(*values, escapes=True):
    bodies = (json.dumps({"model": "tiny", "input": each}, ensure_ascii=escapes) for each in values)
    return [
        Part(Request("POST", "/", (), b), NO_LANE, [], content=b) for b in map(str.encode, bodies)
    ]


def gets(*uris):
    return [Part(Request("GET", uri), NO_LANE, [], content=uri.encode()) for uri in uris]


@pytest.mark.parametrize(
    "text", ["\n  my diary", "Мой дневник", "\U0001f4d4", '"I" said <me>', "a"]
)
@pytest.mark.parametrize("escapes", [True, False])
@pytest.mark.parametrize("written", [str, json.dumps, html.escape, quote])
def test_an_input_is_known_however_it_is_escaped(text, escapes, written):
    said = written(f"Too fast: {json.dumps([text], ensure_ascii=not escapes)}").encode()
    assert not_allowed_to_see(said, posts(text, "other", escapes=escapes)) == {1}


@pytest.mark.parametrize("name", ["bob", "Борис", "bob's", "123"])
@pytest.mark.parametrize("written", [str, str.upper, json.dumps, quote, html.escape])
@pytest.mark.parametrize("uri", ["/users/{}", "/users?id={}&full=1"])
def test_so_is_an_id_in_a_url(name, written, uri):
    parts = gets(uri.format("alice"), uri.format(quote(name)))
    assert not_allowed_to_see(f"Stopped at {written(name)}".encode(), parts) == {0}


@pytest.mark.parametrize(
    ("sent", "said"),
    [
        ((LONG, "other"), f"truncated: {LONG[:20]}..."),
        ((LONG, "other"), f"cut off: ...{LONG[30:]}"),
        (("Pay account DE44-5001 today", "other"), "unknown account DE44-5001"),
        (
            ("a private text of caller A", "a private text of caller B"),
            "a private text of caller A",
        ),
        (([3, 1, 4], [1, 5, 9]), 'Refused: {"input": [3, 1, 4, 1'),
        (([1, 20.25], [1, 5]), "20.25 is too high"),
    ],
)
def test_a_part_of_a_value_is_a_quotation(sent, said):
    assert not_allowed_to_see(said.encode(), posts(*sent)) == {1}


@pytest.mark.parametrize(
    ("sent", "said"),
    [
        (("the limit", "my diary"), "Rate limit reached."),
        (("one", "other"), "Rate limit reached for the model tiny. None is left."),
        ((LONG, LONG), LONG),
        (("error", "info"), '{"error": "Slow down"}'),
        (([0.41000], [429, 100]), "429: the limit is 100 a second and 1000 a minute"),
        (("2030-01-01T10:00:01", "2030-01-01T10:00:02"), "at 2030-01-01T10:00:09"),
    ],
)
def test_what_all_sent_or_any_error_has_is_none(sent, said):
    assert not not_allowed_to_see(said.encode(), posts(*sent))


def test_only_the_header_that_quotes_is_named():
    headers = [("X-Took", "123"), ("X-Request-Id", "7f3a-11"), ("Warning", "199 - no user bob")]
    assert headers_that_quote(headers, gets("/users/123", "/users/bob")) == {"warning"}


def test_a_text_that_is_too_long_to_check_is_shown_to_nobody():
    assert not_allowed_to_see(b"x" * 100_000, posts("a", "b")) == {0, 1}
