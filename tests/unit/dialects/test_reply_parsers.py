"""Whatever bytes come back, a parser gives outcomes or a clean error, and never a wrong answer."""

import contextlib
import json
import random
import re
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coalescer.dialects.parts import Decoded, GroupMode, RolledBack, Step
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Request, Response
from tests.unit.dialects.kit import (
    DIALECTS,
    batch_of,
    good_reply,
    http_part,
    multipart_reply,
    planner_for,
)

FRAGMENTS = [
    *(b"--edge", b"--edge--", b"\r\n", b"\n", b"\r\n\r\n", b"HTTP/1.1 200 OK", b"HTTP/1.1 999"),
    *(b"Content-ID: 1", b"Content-Length: 3", b"Content-Type: multipart/mixed; boundary=edge"),
    *(b'{"responses":[', b'{"value":', b'{"id":"1","status":200', b',"body":', b',"headers":'),
    *(b"{", b"}", b"[", b"]", b",", b'"', b'"\\ud800"', b"null", b"1e999", b"\xff", b"\x00"),
]


def decode(planner, batch, reply):
    with contextlib.suppress(MalformedError):
        return planner.dialect.decode(batch, reply)
    return Decoded()


@pytest.mark.parametrize("dialect", DIALECTS)
@given(
    pieces=st.lists(st.sampled_from(FRAGMENTS) | st.binary(max_size=8), max_size=40),
    status=st.sampled_from([200, 202, 400]),
)
def test_any_bytes_give_outcomes_or_a_clean_error(dialect, pieces, status):
    planner = planner_for(dialect)
    reply = multipart_reply([], status)
    reply.body = b"".join(pieces)
    assert decode(planner, batch_of(planner, 3), reply).results.keys() <= {0, 1, 2}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_cut_or_a_damaged_byte_never_gives_a_caller_another_s_answer(dialect):
    planner = planner_for(dialect)
    batch = batch_of(planner, 4)
    reply = good_reply(dialect, batch)
    assert len(decode(planner, batch, reply).results) == 4
    body, rng = reply.body, random.Random(0)
    for at in range(len(body)):
        noise = bytes([rng.choice(b'\x00\r\n-"{}:, x\xff')])
        for damaged in (body[:at], body[:at] + body[at + 1 :], body[:at] + noise + body[at + 1 :]):
            decoded = decode(planner, batch, Response(200, reply.headers, damaged))
            assert Outcome.NOT_RUN not in (decoded.rest.outcome, *decoded.results.values())
            for position, answer in decoded.results.items():
                if isinstance(answer, Response):
                    text = repr(answer.headers).encode() + answer.body
                    assert set(re.findall(rb"answer-(\d)\.", text)) <= {b"%d" % position}, damaged


@pytest.mark.parametrize("dialect", ["graph", "arm"])
def test_deeply_nested_json_is_a_clean_error(dialect):
    planner = planner_for(dialect)
    body = b'{"responses":[{"id":"1","status":200,"body":' + b"[" * 10**6 + b"]" * 10**6 + b"}]}"
    with pytest.raises(MalformedError):
        planner.dialect.decode(batch_of(planner, 2), Response(200, [], body))


def steps_to_decode(planner, reply):
    """Lines of Python run: a measure of work that does not depend on the machine's speed."""
    batch, steps, previous = batch_of(planner, 3), 0, sys.gettrace()

    def count(*_):
        nonlocal steps
        steps += 1
        return count

    sys.settrace(count)
    try:
        decode(planner, batch, reply)
    finally:
        sys.settrace(previous)
    return steps


HOSTILE = {
    "delimiters": (b"", b"--edge\r\n", b"--edge--"),
    "near-delimiters": (b"--edge\r\n", b"\r\n--edgex", b"\r\n--edge--"),
    "headers": (b"--edge\r\n\r\n\r\nHTTP/1.1 200 OK\r\n", b"A: b\r\n", b"\r\n--edge--"),
    "spaces": (b"--edge\r\nA:", b" ", b"\x00\r\n\r\n\r\n--edge--"),
    "nesting": (b"--edge\r\n", b"Content-Type: multipart/mixed; boundary=edge\r\n\r\n", b""),
    "entries": (b'{"responses":[', b'{"id":"1","status":200},0,', b"0]}"),
}


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("shape", HOSTILE)
def test_work_is_linear_in_the_size_of_a_hostile_reply(dialect, shape):
    planner, (before, unit, after) = planner_for(dialect), HOSTILE[shape]
    headers = multipart_reply([]).headers
    small, large = (Response(200, headers, before + unit * n + after) for n in (200, 2000))
    assert steps_to_decode(planner, large) <= 11 * steps_to_decode(planner, small)
    # Work inside a regular expression is not counted above. Were it quadratic, this would not end.
    huge = Response(200, headers, before + unit * (1_000_000 // len(unit)) + after)
    assert decode(planner, batch_of(planner, 3), huge).rest.outcome is Outcome.UNKNOWN


def test_header_values_of_a_json_reply_cannot_add_a_header():
    planner = planner_for("graph")
    headers = {"A": "x\r\nSet-Cookie: y", "B\r\nC": "x", "Coalescer-Status": "lie", "Fine": 3}
    batch = batch_of(planner, 2)
    body = json.dumps({"responses": [{"id": batch.ids[0], "status": 204, "headers": headers}]})
    decoded = decode(planner, batch, Response(200, [], body.encode()))
    assert decoded.results[0].headers == [("Fine", "3")]


@pytest.mark.parametrize(
    ("status", "settings", "expected"),
    [
        (400, {}, [204, 400, Outcome.NOT_RUN]),
        (200, {}, []),
        (200, {"stops_on_error": "true"}, [204, 400, Outcome.NOT_RUN]),
    ],
)
def test_a_short_reply_counts_as_a_stop_only_when_it_cannot_be_a_lost_part(
    status, settings, expected
):
    planner = planner_for("odata", **settings)
    reply = multipart_reply([http_part(204), http_part(400, "{}")], status)
    results = decode(planner, batch_of(planner, 3), reply).results.values()
    assert [getattr(result, "status", result) for result in results] == expected


@pytest.mark.parametrize(
    ("members", "expected"),
    [
        ([(500, "2")], [RolledBack, Response]),
        ([(400, None)], [RolledBack, RolledBack]),
        ([(429, None)], [Response, Response]),
        ([(504, None)], [Outcome, Outcome]),
        ([(204, "1"), (400, "2")], [Outcome, Response]),
    ],
)
def test_a_rollback_is_claimed_only_when_the_reply_proves_it(members, expected):
    planner = planner_for("odata")
    steps = [Step("g", number, 2, GroupMode.ATOMIC) for number in (1, 2)]
    parts = [planner.place(Request("DELETE", "/a"), step) for step in steps]
    inner = multipart_reply([http_part(status, "", part_id) for status, part_id in members])
    change_set = "Content-Type: multipart/mixed; boundary=set\r\n\r\n" + inner.body.decode()
    reply = multipart_reply([change_set.replace("--edge", "--set")])
    results = planner.dialect.decode(planner.dialect.encode(parts), reply).results
    assert [type(result) for result in results.values()] == expected


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("status", [400, 401, 403, 404, 413, 429])
def test_a_damaged_batch_reply_is_no_refusal_whatever_its_status(dialect, status):
    planner = planner_for(dialect)
    batch = batch_of(planner, 3)
    reply = good_reply(dialect, batch)
    damaged = Response(status, reply.headers, reply.body.replace(b"--edge", b"--else")[:-5])
    assert planner.dialect.verdict(batch, damaged).outcome is Outcome.UNKNOWN
