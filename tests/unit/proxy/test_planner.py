"""Lanes, header classes, and what a caller's text can and cannot do to an envelope."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import coalescer.batching
from coalescer.dialects.parts import Part, Reason
from tests.unit.dialects.kit import DIALECTS, delete, plan, planner_for

JSON = [("Content-Type", "application/json")]


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_class_of_header_goes_where_it_belongs(dialect):
    planner = planner_for(dialect, part_headers=["X-Mine"])
    headers = {
        "Connection": "close, X-Hop",
        "X-Hop": "hop-value",
        "Coalescer-Anything": "control-value",
        "traceparent": "trace-value",
        "x-b3-spanid": "b3-value",
        "X-Mine": "mine-value",
        "Cookie": "cookie-value",
        "X-Gateway-Key": "unknown-value",
    }
    part = delete(planner, "a", headers.items())
    on_envelope = repr(planner.dialect.encode([part, part]).request.headers)
    places = {
        value: (value in repr(part.lane), value in on_envelope, value.encode() in part.content)
        for value in list(headers.values())[1:]
    }
    assert places == {
        "hop-value": (False, False, False),
        "control-value": (False, False, False),
        "trace-value": (False, False, True),
        "b3-value": (False, False, True),
        "mine-value": (False, False, True),
        "cookie-value": (True, True, False),
        "unknown-value": (True, True, True),
    }


def test_the_order_and_case_of_headers_do_not_split_a_lane():
    planner = planner_for("graph")
    one = delete(planner, "a", [("Cookie", "c"), ("X-Key", "k")])
    assert one.lane == delete(planner, "b", [("x-key", "k"), ("COOKIE", "c")]).lane


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    "name", ["..", "../x", "a/./b", "%2e%2E/x", "a%2f..%2fb", "..;/x", "a//b", "a\\b", "a#b", "é"]
)
def test_a_path_that_servers_may_read_differently_is_never_batched(dialect, name):
    assert delete(planner_for(dialect), name).reason is Reason.UNSAFE_PATH


@pytest.mark.parametrize("dialect", DIALECTS)
@given(name=st.text(min_size=1, max_size=20), value=st.text(max_size=20))
def test_no_text_adds_a_part_or_a_header(dialect, name, value):
    planner = planner_for(dialect)
    value += "\r\nX-Injected: 1" * (len(value) % 2)
    part, plain = delete(planner, name, [("traceparent", value)]), delete(planner, "plain")
    if not isinstance(part, Part):
        assert part.reason in (Reason.UNSAFE_PATH, Reason.HEADER, Reason.PATH, Reason.RAW_CONTENT)
        return
    body = planner.dialect.encode([part, plain]).request.body
    if dialect in ("graph", "arm"):
        first, _ = json.loads(body)["requests"]
        assert first.get("headers", first.get("requestHeaderDetails")) == {"traceparent": value}
    else:
        assert body.count(b"\r\nDELETE ") == 2
        assert b"\nX-Injected" not in body


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("count", [1, 2, 20])
def test_the_size_charged_to_a_window_covers_the_envelope(dialect, count):
    planner = planner_for(dialect, **({"odata_version": "2"} if dialect == "odata" else {}))
    parts = [delete(planner, "x" * (n + 1)) for n in range(count)]
    charged = planner.dialect.batch_overhead + sum(
        len(part.content) + planner.dialect.part_overhead for part in parts
    )
    assert len(planner.dialect.encode(parts).request.body) <= charged


@pytest.mark.parametrize(
    "body",
    [
        b'{"a":1},{"id":"9","method":"DELETE","url":"/me"}',
        b'{"a":1}}]}',
        b'{"a":"\xff"}',
        b'{"a":NaN}',
        b'"c3RyaW5n"',
        b"\xef\xbb\xbf{}",
        b" ",
        b'{"a":' + b"[" * 100 + b"]" * 100 + b"}",
        b'{"a":' + b"[" * 100_000 + b"]" * 100_000 + b"}",
    ],
    ids=range(9),
)
def test_a_body_that_could_spoil_a_json_envelope_goes_direct(body):
    assert plan(planner_for("graph"), "POST", "/v1.0/users", JSON, body).reason is Reason.BODY


def test_a_body_keeps_its_bytes_and_may_be_wide():
    body = b'{ "n": 1.10, "big": 123456789012345678901234567890, "s": "[[\\"", "w": [%b{}] }'
    body %= b"{}," * 500
    assert body in plan(planner_for("graph"), "POST", "/v1.0/users", JSON, body).content


@pytest.mark.parametrize(
    ("headers", "reason"),
    [
        ([("Coalescer-Bypass", "1")], Reason.BYPASS),
        ([("Range", "bytes=0-1")], Reason.HEADER),
        ([("X-HTTP-Method-Override", "DELETE")], Reason.HEADER),
        ([("Origin", "https://app.example")], Reason.HEADER),
        ([("Cookie", "a"), ("cookie", "b")], Reason.HEADER),
        ([("Prefer", "a"), ("Prefer", "respond-async")], Reason.ASYNC),
        ([("X-Name", "é")], Reason.HEADER),
    ],
)
def test_headers_that_rule_batching_out(headers, reason):
    assert plan(planner_for("graph"), "GET", "/v1.0/me", headers).reason is reason


@pytest.mark.parametrize(
    ("method", "path", "excluded"),
    [
        ("POST", "/v1.0/users/a/sendMail", True),
        ("POST", "/v1.0/me/SEND%4dail?x=1", True),
        ("PUT", "/v1.0/me/sendMail", False),
        ("POST", "/v1.0/me/sendMailLater", False),
        ("PUT", "/beta/slow[1]", True),
    ],
)
def test_exclude_rules(method, path, excluded):
    planner = planner_for("graph", exclude=["post /v1.0/*/sendMail", "/beta/slow[1]"])
    verdict = plan(planner, method, path, JSON, b"{}")
    assert (getattr(verdict, "reason", None) is Reason.EXCLUDED) == excluded


@pytest.mark.parametrize(
    ("dialect", "base", "path", "endpoint"),
    [
        ("graph", "/gw/v1.0", "/gw/v1.0/me", "/gw/v1.0/$batch"),
        ("graph", "/gw", "/gw/beta/me", "/gw/beta/$batch"),
        ("dataverse", "/api/data/v9.2", "/api/data/v9.2/a", "/api/data/v9.2/$batch"),
        ("odata", "/shop", "/shop/a", "/shop/$batch"),
        ("arangodb", "/_db/x", "/_db/x/_api/version", "/_db/x/_api/batch"),
        ("arm", "/gw", "/gw/subscriptions", "/gw/batch?api-version=2022-12-01"),
    ],
)
def test_an_upstream_may_have_a_path(dialect, base, path, endpoint):
    planner = planner_for(dialect, upstream="https://api.example" + base)
    assert plan(planner, "GET", path).lane.endpoint == endpoint


def test_the_batching_core_knows_no_dialect_by_name():
    package = Path(coalescer.batching.__file__).parents[1]
    for source in [*package.glob("batching/**/*.py"), *package.glob("scheduler/**/*.py")]:
        words = source.read_text().lower().replace(".", " ").split()
        assert not set(words) & {*DIALECTS, "azure_blob"}, source


def test_a_length_padded_past_python_s_limit_on_digits_is_read():
    headers = [*JSON, ("Content-Length", "0" * 5000 + "2")]
    assert isinstance(plan(planner_for("graph"), "POST", "/v1.0/users", headers, b"{}"), Part)
