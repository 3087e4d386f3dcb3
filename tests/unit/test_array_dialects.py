"""The rules of `embeddings`, `json-rpc` and ArangoDB's arrays, with no sockets."""

import base64
import contextlib
import html
import json
import random
import re
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coalescer.dialects.common.refusals import Trouble
from coalescer.dialects.embeddings import token_usage
from coalescer.dialects.parts import ASK_DIRECTLY, HeaderClass, Part, Reason
from coalescer.errors import MalformedError, Outcome
from coalescer.messages import Request, Response
from coalescer.proxy.verify.comparison import differences
from tests.unit.dialect_kit import ARRAY_KITS, JSON, plan, planner_for

DOCUMENTS = "/_db/shop/_api/document/items"
EMBEDDINGS = planner_for("embeddings", max_items="4")
RPC = planner_for("json-rpc", reads=["eth_get*", "eth_call"], exclude_methods="debug_*")
ARANGO = planner_for("arangodb", batch_api="arrays")
each_kit = pytest.mark.parametrize("kit", ARRAY_KITS.values(), ids=ARRAY_KITS)


def embed(body, headers=(), target="/v1/embeddings"):
    return plan(EMBEDDINGS, "POST", target, [*JSON, *headers], body)


def rpc(method="eth_call", **members):
    return json.dumps({"jsonrpc": "2.0", "id": 1, "method": method, **members}).encode()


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
                assert dialect.refusal(batch, reply).outcome is Outcome.UNKNOWN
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
    assert dialect.refusal(batch, reply)


@each_kit
def test_an_answer_has_none_of_the_whole_reply_s_headers(kit):
    batch = kit.planner.dialect.encode([kit.part("n0"), kit.part("n1")])
    reply = kit.reply(batch)
    reply.headers = [("Set-Cookie", "s=1"), ("ETag", '"all"'), ("X-Ratelimit-Remaining", "9")]
    for answer in kit.planner.dialect.decode(batch, reply).results.values():
        assert answer.header("set-cookie") is None
        assert answer.header("etag") != '"all"'
        assert answer.header("x-ratelimit-remaining") == "9"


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


@pytest.mark.parametrize(
    ("message", "is_passed_on"), [("Rate limit reached.", True), ("Too fast: ['my diary']", False)]
)
def test_a_429_is_passed_on_unless_it_quotes_an_input(message, is_passed_on):
    kit = ARRAY_KITS["embeddings"]
    batch = kit.planner.dialect.encode([kit.part("the limit"), kit.part("my diary")])
    reply = Response(429, [("Retry-After", "1")], json.dumps({"error": message}).encode())
    assert kit.planner.dialect.refusal(batch, reply).is_general is is_passed_on


@pytest.mark.parametrize("text", ["\n  my diary", "Мой дневник", "\U0001f4d4", '"I" said <me>'])
@pytest.mark.parametrize("escapes", [True, False])
@pytest.mark.parametrize("written", [str, json.dumps, html.escape])
def test_a_quoted_input_is_known_however_it_is_escaped(text, escapes, written):
    sent = [json.dumps({"input": each}, ensure_ascii=escapes).encode() for each in (text, "other")]
    batch = EMBEDDINGS.dialect.encode([*map(embed, sent)])
    said = written(f"Too fast: {json.dumps([text], ensure_ascii=not escapes)}").encode()
    reply = Response(429, [("Retry-After", "1")], said)
    assert not EMBEDDINGS.dialect.refusal(batch, reply).is_general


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


@pytest.mark.parametrize(
    ("upstream", "waits"),
    [
        ("https://api.openai.com/v1", False),
        ("https://mine.openai.azure.com", False),
        ("http://models.internal:8000", True),
    ],
)
def test_a_window_waits_for_a_busy_server_unless_it_is_a_hosted_service(upstream, waits):
    assert planner_for("embeddings", upstream=upstream).dialect.works_on_one_batch is waits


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


@pytest.mark.parametrize(
    ("body", "reason", "is_read"),
    [
        (b'{"jsonrpc":"2.0","method":"eth_call"}', Reason.BODY, True),
        *((rpc(id=odd), Reason.BODY, True) for odd in (None, 1.5, 1.0, True, -1, 2**64, [1])),
        (rpc(jsonrpc="1.0"), Reason.BODY, True),
        (rpc(params="text"), Reason.BODY, True),
        (rpc(params=None), Reason.BODY, True),
        (rpc(params=["\ud800"]), Reason.BODY, False),
        (rpc(params=[1]).replace(b"[1]", b"[1e999]"), Reason.BODY, True),
        # Go's parser ignores case, so these would replace the method and our id.
        (rpc(Method="eth_sendTransaction"), Reason.BODY, False),
        (rpc(ID=2), Reason.BODY, False),
        (b'{"method":"eth_sendTransaction",' + rpc()[1:], Reason.BODY, False),
        (rpc(7), Reason.BODY, False),
        (b"[%b,%b]" % (rpc(), rpc("eth_getCode")), Reason.NESTED_BATCH, True),
        (b"[%b,%b]" % (rpc(), rpc("eth_sendTransaction")), Reason.NESTED_BATCH, False),
        (rpc("eth_subscribe"), Reason.ASYNC, False),
        (rpc("accountUnsubscribe"), Reason.ASYNC, False),
        (rpc("debug_traceCall"), Reason.EXCLUDED, False),
        pytest.param(rpc(params=["0" * 10**6]), Reason.TOO_LARGE, True, id="large"),
    ],
)
def test_odd_json_rpc_bodies_go_direct(body, reason, is_read):
    request = Request("POST", "/", JSON, body)
    assert (RPC.plan(request).reason, RPC.unbatched(request).is_read) == (reason, is_read)


@pytest.mark.parametrize(
    ("method", "is_read"),
    [
        ("eth_getBalance", True),
        ("eth_call", True),
        ("eth_callMany", False),
        ("ETH_CALL", False),
        ("x_eth_getBalance", False),
        ("eth_getFilterChanges", False),
    ],
)
def test_only_listed_methods_are_reads(method, is_read):
    assert plan(RPC, "POST", "/", JSON, rpc(method)).is_read is is_read
    assert not plan(planner_for("json-rpc"), "POST", "/", JSON, rpc(method)).is_read


@pytest.mark.parametrize(
    ("status", "body", "outcome"),
    [
        (200, {"id": None, "error": {"code": -32700}}, Outcome.NOT_RUN),
        (200, {"id": None, "error": {"code": -32600}}, Outcome.NOT_RUN),
        (200, [{"id": 1, "error": {"code": -32600, "message": "batch too large"}}], "not_run"),
        (400, {"error": {"code": -32000, "message": "too many calls"}}, Outcome.NOT_RUN),
        (200, {"id": None, "error": {"code": -32011, "message": "too big"}}, Outcome.UNKNOWN),
        (200, [{"id": 1, "error": {"code": -32600, "message": "Invalid"}}], Outcome.UNKNOWN),
        (200, [{"id": None, "error": {"code": -32600}}], Outcome.UNKNOWN),
        (400, {"id": 2, "error": {"code": -32600}}, Outcome.UNKNOWN),
        (200, {"id": None, "error": {"code": -32600, "message": "timed out"}}, Outcome.UNKNOWN),
        (413, {"id": None, "error": {"message": "batch response too large"}}, Outcome.UNKNOWN),
        (200, {"id": None, "error": {"message": "stopped after 10 calls, the limit"}}, "unknown"),
        (200, {"id": None, "error": {"message": "Too many requests"}}, Outcome.NOT_RUN),
        (500, {"id": None, "error": {"message": "Batches are disabled"}}, Outcome.NOT_RUN),
        (200, {"id": 1, "result": "only the first ran"}, Outcome.UNKNOWN),
    ],
)
def test_a_failed_json_rpc_batch_did_not_run_only_if_the_server_says_so(status, body, outcome):
    kit = ARRAY_KITS["json-rpc"]
    batch = kit.planner.dialect.encode([kit.part("a"), kit.part("b")])
    reply = Response(status, [], json.dumps(body).encode())
    with pytest.raises(MalformedError):
        kit.planner.dialect.decode(batch, reply)
    assert kit.planner.dialect.refusal(batch, reply).outcome == outcome


@pytest.mark.parametrize(
    ("planner", "one", "same", "other"),
    [
        (RPC, "/v3/key-1", "/v3/key-1?t=2", "/v3/key-2"),
        (EMBEDDINGS, "/v1/models?key=1&pageToken=a", "/v1/models?key=1", "/v1/models?key=2"),
        (RPC, "/?api-key=1&t=1", "/?t=2&api-key=1", "/?api-key=2"),
        (EMBEDDINGS, "/v1/embeddings?key=1", "/v1/chat/completions?key=1", "/v1/embeddings?key=2"),
    ],
)
def test_a_key_in_the_url_is_the_credential(planner, one, same, other):
    whose = [planner.dialect.credential_of(Request("POST", url)) for url in (one, same, other)]
    assert whose[0] == whose[1] != whose[2]


@pytest.mark.parametrize(
    ("method", "target", "headers", "body", "reason"),
    [
        ("GET", "/a", [("If-None-Match", '"1"')], b"", Reason.HEADER),
        ("GET", "/a", [("x-arango-allow-dirty-read", "true")], b"", Reason.HEADER),
        ("GET", "/a", [("x-arango-trx-id", "1")], b"", Reason.TRANSACTION),
        ("GET", "/a", [("Accept", "application/x-velocypack")], b"", Reason.RAW_CONTENT),
        ("GET", "/a?ignoreRevs=false", [], b"", Reason.QUERY),
        *(("GET", path, [], b"", Reason.PATH) for path in ("", "/a/b", "/a%2Fb", "/a%", "/a%20b")),
        *(
            (method, path, [], b"{}", Reason.PATH)
            for method in ("PUT", "DELETE")
            for path in ("", "/a")
        ),
        ("POST", "/a", [], b"{}", Reason.PATH),
        *(
            ("POST", f"?{query}", [], b"{}", Reason.QUERY)
            for query in ("silent=true", "silent=1", "ignoreRevs=0", "onlyget=1", "returnNew=1&x=")
        ),
        *(
            ("POST", "", [], body, Reason.BODY)
            for body in (b"", b"[{}]", b"{},{}", b'{"_key":7}', b'{"_key":"a","_key":"b"}')
        ),
    ],
)
def test_what_has_no_array_form_in_arangodb_goes_direct(method, target, headers, body, reason):
    assert plan(ARANGO, method, DOCUMENTS + target, headers, body).reason is reason


def test_an_arangodb_read_is_never_sent_as_a_replacement():
    parts = [plan(ARANGO, "GET", f"{DOCUMENTS}/{key}") for key in ("a%3Ab+c", "a:b%2Bc", "d")]
    request = ARANGO.dialect.encode(parts).request
    assert (request.method, request.uri) == ("PUT", f"{DOCUMENTS}?onlyget=true")
    assert json.loads(request.body) == [{"_key": "a:b+c"}, {"_key": "d"}]


@pytest.mark.parametrize(
    ("number", "result"),
    [
        *((number, ASK_DIRECTLY) for number in (32, 1200, 1202, 1210, 1233, 1620)),
        *((number, Outcome.UNKNOWN) for number in (4, 1457, 1478, None)),
    ],
)
def test_a_failed_insert_is_sent_again_only_if_it_was_not_stored(number, result):
    kit = ARRAY_KITS["arangodb-inserts"]
    body = json.dumps([{"error": True, "errorNum": number}, {"_key": "b", "_rev": "1"}]).encode()
    batch = kit.planner.dialect.encode([kit.part("a"), kit.part("b")])
    results = kit.planner.dialect.decode(batch, Response(202, [], body)).results
    assert (results[0], results[1].status) == (result, 202)


def test_a_post_of_another_form_to_embeddings_may_be_a_write():
    request = Request("POST", "/collections/a/embeddings", JSON, b'{"vector":[0.5]}')
    assert EMBEDDINGS.plan(request).reason is Reason.BODY
    assert not EMBEDDINGS.unbatched(request).is_read


def test_an_input_that_gets_no_vector_is_not_held_against_the_endpoint():
    kit = ARRAY_KITS["embeddings"]
    dialect = kit.planner.dialect
    batch = dialect.encode([kit.part("a"), kit.part("b")])
    assert dialect.decode(batch, kit.reply(batch, 1)).one_part_may_be_why
    not_json = Response(200, [], b'{"data":[{"embedding":[NaN]}]}')
    assert dialect.refusal(batch, not_json).trouble is Trouble.PART


def rpc_results(methods, errors, status=200, headers=()):
    batch = RPC.dialect.encode([plan(RPC, "POST", "/", JSON, rpc(m)) for m in methods])
    entries = [
        {"id": int(own_id), **({"error": error} if error else {"result": 1})}
        for own_id, error in zip(batch.ids, errors, strict=True)
    ]
    reply = Response(status, [*headers], json.dumps(entries).encode())
    return [*RPC.dialect.decode(batch, reply).results.values()]


@pytest.mark.parametrize(("codes", "status"), [((-32005, -32005), 429), ((-32000, -32005), 200)])
def test_a_write_that_ran_and_failed_is_not_told_to_try_again(codes, status):
    assert rpc_results(["pay"] * 2, [{"code": code} for code in codes], 429)[0].status == status


def test_a_busy_server_s_error_for_each_call_keeps_its_status_and_is_not_asked_again():
    answers = rpc_results(["pay", "eth_call"], [{"code": -32005}] * 2, 503, [("Retry-After", "30")])
    assert [(a.status, a.header("retry-after")) for a in answers] == [(503, "30")] * 2


@pytest.mark.parametrize(
    "message", ["execution reverted: batch too large", "No funds", "daily limit exceeded"]
)
def test_an_error_that_all_writes_share_is_theirs_if_they_may_have_run(message):
    answers = rpc_results(["pay"] * 2, [{"code": 1, "message": message}] * 2)
    assert [answer.status for answer in answers] == [200, 200]


@pytest.mark.parametrize(
    ("message", "count", "result"),
    [
        ("batch response exceeded limit", 2, Outcome.UNKNOWN),
        ("batch timed out", 2, Outcome.UNKNOWN),
        ("batch limit exceeded", 1, Outcome.UNKNOWN),
        ("batch limit exceeded", 2, ASK_DIRECTLY),
        ("Rate limit reached", 1, ASK_DIRECTLY),
    ],
)
def test_a_write_whose_error_is_the_batch_s_is_sent_again_only_if_it_did_not_run(
    message, count, result
):
    errors = [None, *[{"code": 1, "message": message}] * count]
    assert rpc_results(["pay"] * len(errors), errors)[1:] == [result] * count


@pytest.mark.parametrize("vector", ["[null,null]", "[0.5,null]", "[]", "[0.0, -0.0]", '["NaN"]'])
def test_only_the_caller_with_a_blank_vector_is_asked_directly(vector):
    batch = EMBEDDINGS.dialect.encode([embed(b'{"input":"a"}'), embed(b'{"input":"b"}')])
    body = f'{{"data":[{{"index":0,"embedding":{vector}}},{{"index":1,"embedding":[0.0,0.1]}}]}}'
    blank, good = EMBEDDINGS.dialect.decode(
        batch, Response(200, [], body.encode())
    ).results.values()
    assert (blank, good.status) == (ASK_DIRECTLY, 200)


@pytest.mark.parametrize(
    ("status", "said", "trouble"),
    [
        (413, "batch size 3 > maximum allowed batch size 2", Trouble.SIZE),
        (413, "inputs must have less than 512 tokens", Trouble.PART),
        (500, "input is too large to process. increase the physical batch size", Trouble.PART),
    ],
)
def test_an_error_about_one_input_sets_no_size_limit(status, said, trouble):
    batch = EMBEDDINGS.dialect.encode([embed(b'{"input":"a"}')] * 3)
    reply = Response(status, [], json.dumps({"error": said}).encode())
    assert EMBEDDINGS.dialect.refusal(batch, reply).trouble is trouble


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize(("said", "is_passed_on"), [(b"Slow down", True), (b"Not 0xfeed", False)])
def test_a_json_rpc_refusal_is_passed_on_unless_it_quotes_a_call(status, said, is_passed_on):
    parts = [plan(RPC, "POST", "/", JSON, rpc(params=[word])) for word in ("0xfeed", "0xbeef")]
    reply = Response(status, [("Retry-After", "1")], said)
    assert RPC.dialect.refusal(RPC.dialect.encode(parts), reply).is_general is is_passed_on
