"""What holds for every dialect whose batch is a JSON array."""

import contextlib
import json
import random
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coalescer.dialects.parts import HeaderClass, Part
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Response
from tests.unit.dialects.kit import ARRAY_KITS, planner_for

each_kit = pytest.mark.parametrize("kit", ARRAY_KITS.values(), ids=ARRAY_KITS)


@each_kit
def test_no_header_that_can_change_an_answer_is_lost(kit):
    graph = planner_for("graph")
    names = "accept accept-language prefer cache-control if-match cookie x-gateway-key api-key"
    for name in names.split():
        assert graph.class_of(name) is not HeaderClass.TRACE
        part = kit.part("a", [(name, "its-value")])
        if isinstance(part, Part):
            assert (name, "its-value") in kit.planner.dialect.encode([part]).request.headers
            assert part.lane != kit.part("a").lane
    assert kit.part("a", [("traceparent", "00-1")]).lane == kit.part("b").lane


@each_kit
@given(text=st.text(max_size=12) | st.sampled_from(['","', '"},{"id":2,"_key":"x', '"]}', "\\"]))
def test_no_text_adds_an_element(kit, text):
    parts = [kit.part(text), kit.part("plain")]
    if isinstance(parts[0], Part) and text != "plain":
        body = json.loads(kit.planner.dialect.encode(parts).request.body)
        assert len(body["input"] if isinstance(body, dict) else body) == 2


@each_kit
@pytest.mark.parametrize("count", [1, 2, 20])
def test_the_size_charged_to_a_window_covers_the_envelope(kit, count):
    parts = [kit.part("x" * (n + 1)) for n in range(count)]
    dialect = kit.planner.dialect
    charged = dialect.batch_overhead + sum(len(p.content) + dialect.part_overhead for p in parts)
    assert len(dialect.encode(parts).request.body) <= charged


@each_kit
def test_a_damaged_reply_never_gives_a_caller_another_s_answer(kit):
    dialect, rng = kit.planner.dialect, random.Random(0)
    batch = dialect.encode([kit.part(f"n{n}") for n in range(4)])
    good = kit.reply(batch)
    assert len(dialect.decode(batch, good).results) == 4
    body = good.body
    for at in range(len(body)):
        noise = bytes([rng.choice(b'\x00\r\n-"{}[]:, x\xff0123')])
        for damaged in (body[:at], body[:at] + body[at + 1 :], body[:at] + noise + body[at + 1 :]):
            reply = Response(good.status, [], damaged)
            try:
                results = dialect.decode(batch, reply).results
            except MalformedError:
                assert dialect.verdict(batch, reply).outcome is Outcome.UNKNOWN
                continue
            for position, answer in results.items():
                if isinstance(answer, Response):
                    found = set(re.findall(rb"answer-([a-d])\.", answer.body))
                    assert found <= {b"abcd"[position : position + 1]}, damaged
                elif not batch.parts[position].is_read:
                    assert answer is Outcome.UNKNOWN


_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-1, 3) | st.sampled_from(["n0", "", 0.5, "\r\n"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(
                ["data", "index", "embedding", "usage", "id", "result", "error", "code", "_key"]
            ),
            inner,
        )
    ),
)


@each_kit
@given(value=_VALUES, status=st.sampled_from([200, 202, 400, 429]))
def test_any_json_gives_results_or_a_clean_error(kit, value, status):
    dialect = kit.planner.dialect
    batch = dialect.encode([kit.part("n0"), kit.part("n1")])
    reply = Response(status, [], json.dumps(value).encode())
    with contextlib.suppress(MalformedError):
        assert dialect.decode(batch, reply).results.keys() <= {0, 1}
    assert dialect.verdict(batch, reply)


@each_kit
def test_an_answer_has_none_of_the_whole_reply_s_headers(kit):
    batch = kit.planner.dialect.encode([kit.part("n0"), kit.part("n1")])
    reply = kit.reply(batch)
    reply.headers = [("Set-Cookie", "s=1"), ("ETag", '"all"'), ("X-Ratelimit-Remaining", "9")]
    for answer in kit.planner.dialect.decode(batch, reply).results.values():
        assert answer.header("set-cookie") is None
        assert answer.header("etag") != '"all"'
        assert answer.header("x-ratelimit-remaining") == "9"
