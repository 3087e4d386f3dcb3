"""The rules of `embeddings`."""

import base64
import json
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coalescer.dialects.embeddings import token_usage
from coalescer.dialects.parts import ASK_DIRECTLY, Reason
from coalescer.dialects.verdict import Cause
from coalescer.messages import Request, Response
from coalescer.proxy.verify.comparison import differences
from tests.unit.dialects.arrays_kit import EMBEDDINGS
from tests.unit.dialects.kit import ARRAY_KITS, JSON, plan, planner_for


def embed(body, headers=(), target="/v1/embeddings"):
    return plan(EMBEDDINGS, "POST", target, [*JSON, *headers], body)


@pytest.mark.parametrize(
    ("value", "kind", "count"),
    [
        ("a", "text inputs", 1),
        (["a", "b"], "text inputs", 2),
        ([101, 7592, 102, 5, 6], "token inputs", 1),
        ([[1, 2], [3]], "token inputs", 2),
    ],
)
def test_the_four_forms_of_input(value, kind, count):
    part = embed(json.dumps({"input": value}).encode())
    assert (part.lane.variant, part.items, part.is_read) == (kind, count, True)
    assert (
        len(json.loads(EMBEDDINGS.dialect.encode([part, part]).request.body)["input"]) == 2 * count
    )


@pytest.mark.parametrize(
    "body",
    [
        *(b'{"input":%b}' % v for v in (b'""', b"[]", b'["a",""]', b"[[]]", b'["a",[1]]', b"null")),
        *(b'{"input":%b}' % v for v in (b"[1.0]", b"[true]", b"[-1]", b"7", b'{"text":"a"}')),
        *(b'{"input":"a",%b}' % m for m in (b'"input":"b"', b'"late_chunking":true', b'"x":[1]')),
        *(b'{"prompt":"a"}', b'{"input":"\\ud800"}', b'{"input":"\xff"}', b'["a"]', b'{"input"'),
    ],
)
def test_odd_embeddings_bodies_go_direct(body):
    assert embed(body).reason is Reason.BODY


def test_a_lane_has_one_model_and_one_set_of_options():
    lane = embed(b'{"model":"m","input":"a","dimensions":8}').lane
    sdk = [("X-Stainless-Retry-Count", "1"), ("User-Agent", "OpenAI/Python")]
    assert embed(b'{ "dimensions": 8, "input": ["b"], "model": "m" }', sdk).lane == lane
    others = [b'"model":"n","dimensions":8', b'"model":"m"', b'"model":"m","dimensions":8,"user":1']
    assert all(embed(b'{"input":"a",%b}' % members).lane != lane for members in others)
    assert embed(b'{"model":"m","input":[1],"dimensions":8}').lane != lane


def test_a_caller_who_fills_a_call_goes_direct_as_a_read():
    request = Request("POST", "/v1/embeddings", JSON, b'{"input":["a","b","c","d"]}')
    assert EMBEDDINGS.plan(request).setting == "max_items"
    assert EMBEDDINGS.unbatched(request).is_read
    assert embed(b'{"input":"%b"}' % (b"a" * 300_000)).reason is Reason.TOO_LARGE


def test_chat_is_neither_batched_nor_a_read():
    request = Request("POST", "/v1/chat/completions", JSON, b"{}")
    assert EMBEDDINGS.place(request).reason is Reason.PATH
    assert not EMBEDDINGS.unbatched(request).is_read


def test_answers_compare_by_their_vectors_and_not_by_their_usage():
    def answer(number, tokens):
        vector = base64.b64encode(struct.pack("<2f", 0.5, number)).decode()
        body = {"data": [{"index": 0, "embedding": vector}], "usage": {"total_tokens": tokens}}
        return EMBEDDINGS.dialect.comparable(Response(200, [], json.dumps(body).encode()))

    assert not differences(answer(0.25, 3), answer(0.25001, 4))
    assert differences(answer(0.25, 3), answer(0.26, 3)) == {"/data/0/embedding/1"}


def test_gemini_s_limit_is_known():
    gemini = planner_for("embeddings", upstream="https://generativelanguage.googleapis.com")
    part = plan(gemini, "POST", "/v1beta/openai/embeddings", JSON, b'{"input":"a"}')
    assert part.most_items == 100


@given(
    total=st.integers(0, 10**7),
    sizes=st.lists(st.tuples(st.integers(1, 9), st.integers(0, 5000)), min_size=1, max_size=40),
)
def test_shares_of_usage_add_up_and_nobody_s_is_nothing(total, sizes):
    sizes = [token_usage.Size(inputs, inputs + more) for inputs, more in sizes]
    usage = json.dumps({"total_tokens": total, "details": {"text": total}, "note": None})
    shares = token_usage.share_out(usage.encode(), sizes)
    own = [share["total_tokens"] for share in shares]
    assert sum(own) == total
    assert shares == [{"total_tokens": n, "details": {"text": n}, "note": None} for n in own]
    assert min(own) >= (total >= sum(size.inputs for size in sizes))


def test_a_post_of_another_form_to_embeddings_may_be_a_write():
    request = Request("POST", "/collections/a/embeddings", JSON, b'{"vector":[0.5]}')
    assert EMBEDDINGS.plan(request).reason is Reason.BODY
    assert not EMBEDDINGS.unbatched(request).is_read


def test_an_input_that_gets_no_vector_is_not_held_against_the_endpoint():
    kit = ARRAY_KITS["embeddings"]
    dialect = kit.planner.dialect
    batch = dialect.encode([kit.part("a"), kit.part("b")])
    assert dialect.decode(batch, kit.reply(batch, 1)).rest.cause is Cause.BAD_ITEM
    not_json = Response(200, [], b'{"data":[{"embedding":[NaN]}]}')
    assert dialect.verdict(batch, not_json).cause is Cause.BAD_ITEM


@pytest.mark.parametrize("vector", ["[null,null]", "[0.5,null]", "[]", "[0.0, -0.0]", '["NaN"]'])
def test_only_the_caller_with_a_blank_vector_is_asked_directly(vector):
    batch = EMBEDDINGS.dialect.encode([embed(b'{"input":"a"}'), embed(b'{"input":"b"}')])
    body = f'{{"data":[{{"index":0,"embedding":{vector}}},{{"index":1,"embedding":[0.0,0.1]}}]}}'
    blank, good = EMBEDDINGS.dialect.decode(
        batch, Response(200, [], body.encode())
    ).results.values()
    assert (blank, good.status) == (ASK_DIRECTLY, 200)


@pytest.mark.parametrize(
    ("status", "said", "cause"),
    [
        (413, "batch size 3 > maximum allowed batch size 2", Cause.TOO_MANY_ITEMS),
        (413, "inputs must have less than 512 tokens", Cause.BAD_ITEM),
        (500, "input is too large to process. increase the physical batch size", Cause.BAD_ITEM),
    ],
)
def test_an_error_about_one_input_sets_no_size_limit(status, said, cause):
    batch = EMBEDDINGS.dialect.encode([embed(b'{"input":"a"}')] * 3)
    reply = Response(status, [], json.dumps({"error": said}).encode())
    assert EMBEDDINGS.dialect.verdict(batch, reply).cause is cause
