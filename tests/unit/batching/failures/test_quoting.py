"""Which callers may not see a text that is meant for several."""

import html
import json
from urllib.parse import quote

import pytest

from coalescer.batching.failures.quoting import QuotationCheck
from coalescer.dialects.parts import NO_LANE, Part
from coalescer.messages import Request

LONG = "Dear diary, today I told the bank that my salary is twice what it really is"


def withheld_from(text, parts):
    return QuotationCheck(parts).withheld_from(text)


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
    assert withheld_from(said, posts(text, "other", escapes=escapes)) == {1}


@pytest.mark.parametrize("name", ["bob", "Борис", "bob's", "123"])
@pytest.mark.parametrize("written", [str, str.upper, json.dumps, quote, html.escape])
@pytest.mark.parametrize("uri", ["/users/{}", "/users?id={}&full=1"])
def test_so_is_an_id_in_a_url(name, written, uri):
    parts = gets(uri.format("alice"), uri.format(quote(name)))
    assert withheld_from(f"Stopped at {written(name)}".encode(), parts) == {0}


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
        ((LONG * 30 + "My lawyer", LONG * 30 + "My cat"), LONG * 30 + "My lawyer"),
        (("Alice Smith <alice@corp.example>", "other"), "no mail for alice@corp.example"),
        (({"alice@corp.example": True}, "other"), "no mail for alice@corp.example"),
        (([3, 1, 4], [1, 5, 9]), 'Refused: {"input": [3, 1, 4, 1'),
        (([1, 20.25], [1, 5]), "20.25 is too high"),
    ],
)
def test_a_part_of_a_value_is_a_quotation(sent, said):
    assert withheld_from(said.encode(), posts(*sent)) == {1}


@pytest.mark.parametrize(
    ("sent", "said"),
    [
        (("the limit", "my diary"), "Rate limit reached."),
        (("one", "other"), "Rate limit reached for the model tiny. None is left."),
        ((LONG, LONG), LONG),
        (("limit", "market"), "API rate limit exceeded"),
        (("2030-01-01T10:00:01", "2029-05-01T10:00:02"), "at 2030-01-01T10:00:09"),
        (("https://app.one.example", "other"), "See https://app.two.example"),
        (("&#" + "1" * 5000, "other"), "%26#" + "2" * 5000),
        (("error", "info"), '{"error": "Slow down"}'),
        (([0.41000], [429, 100]), "429: the limit is 100 a second and 1000 a minute"),
        (("2030-01-01T10:00:01", "2030-01-01T10:00:02"), "at 2030-01-01T10:00:09"),
    ],
)
def test_what_all_sent_or_any_error_has_is_none(sent, said):
    assert not withheld_from(said.encode(), posts(*sent))


def test_only_the_header_that_quotes_is_named():
    headers = [("X-Took", "123"), ("X-Request-Id", "7f3a-11"), ("Warning", "199 - no user bob")]
    headers.append(("X-Frame-Options", "deny"))
    check = QuotationCheck(gets("/users/123", "/users/bob", "/users/deny"))
    assert check.quoting_headers(headers) == {"warning"}


def test_a_text_that_is_too_long_to_check_is_shown_to_nobody():
    assert withheld_from(b"x" * 100_000, posts("a", "b")) == {0, 1}
