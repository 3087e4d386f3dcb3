"""Joining tensors, and sharing out the reply."""

import json
import math
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coalescer.dialects.parts import ASK_DIRECTLY, Part, Reason
from coalescer.dialects.verdict import Cause
from coalescer.errors import MalformedError
from coalescer.messages import Request, Response
from tests.emulators.array_workloads import tensor
from tests.unit.dialects.bulk.kit import as_text
from tests.unit.dialects.kit import JSON, plan, planner_for

PATH = "/v2/models/forest/infer"
ROW = tensor([[1.5, 2]])
planner = planner_for("open-inference", models=["forest", "ranker-*"], max_items="8")
dialect = planner.dialect


def infer(*inputs, path=PATH, headers=JSON, **members):
    return plan(planner, "POST", path, headers, as_text({"inputs": [*inputs], **members}))


def decode(parts, *outputs, headers=(), **members):
    reply = Response(200, [*headers], as_text({"outputs": [*outputs], **members}))
    return dialect.decode(dialect.encode(parts), reply)


def answers(decoded):
    return [json.loads(answer.body) for answer in decoded.results.values()]


def test_numbers_are_copied_as_written_in_both_directions():
    def body(member, rows, data):
        form = b'{"%b":[{"name":"x","datatype":"FP64","shape":[%d,2],"data":[%b]}]}'
        return form % (member, rows, data)

    first, second = b"1.10,1e2", b"0.12345678901234567890123,-0.0,3,18446744073709551617"
    parts = [
        plan(planner, "POST", PATH, JSON, body(b"inputs", rows, data))
        for rows, data in ((1, first), (2, second))
    ]
    batch = dialect.encode(parts)
    assert batch.request.body == body(b"inputs", 3, first + b"," + second)
    decoded = dialect.decode(batch, Response(200, [], body(b"outputs", 3, first + b"," + second)))
    own = [answer.body for answer in decoded.results.values()]
    assert own == [body(b"outputs", 1, first), body(b"outputs", 2, second)]


def filled(shape, values, is_nested):
    if not (is_nested and shape[1:]):
        return [next(values) for _ in range(math.prod(shape))]
    return [filled(shape[1:], values, True) for _ in range(shape[0])]


@given(
    row_counts=st.lists(st.integers(1, 3), min_size=2, max_size=4),
    row_shapes=st.lists(st.lists(st.integers(1, 3), max_size=2), min_size=1, max_size=3),
    is_nested=st.booleans(),
    values=st.lists(st.text('[],"\\a', max_size=3), min_size=1, max_size=7),
)
def test_from_a_model_that_echoes_each_caller_gets_its_own_tensors(
    row_counts, row_shapes, is_nested, values
):
    texts = (f"{values[n % len(values)]}{n}" for n in range(10_000))

    def tensor_of(name, shape):
        data = filled(shape, texts, is_nested)
        return {"name": str(name), "datatype": "BYTES", "shape": shape, "data": data}

    sent = [
        [tensor_of(n, [rows, *shape]) for n, shape in enumerate(row_shapes)] for rows in row_counts
    ]
    parts = [infer(*inputs) for inputs in sent]
    assert len({part.lane for part in parts}) == 1
    joined = json.loads(dialect.encode(parts).request.body)["inputs"]
    assert [answer["outputs"] for answer in answers(decode(parts, *joined))] == sent


def test_all_but_the_rows_and_the_id_s_text_is_in_the_lane():
    parts = [
        infer(ROW),
        infer(ROW | {"name": "y"}),
        infer(ROW | {"datatype": "FP32"}),
        infer(ROW | {"shape": [2, 1]}),
        infer(ROW | {"data": [[1.5, 2]]}),
        infer(ROW | {"parameters": {"content_type": "np"}}),
        infer(ROW, ROW | {"name": "y"}),
        infer(ROW, parameters={"top": 1}),
        infer(ROW, outputs=[{"name": "a", "parameters": {"binary_data": False}}]),
        infer(ROW, model_name="forest"),
        infer(ROW, path="/v2/models/ranker-1/infer"),
        infer(ROW, path="/v2/models/forest/versions/2/infer"),
        infer(ROW, path=PATH + "?a=1"),
        infer(ROW, headers=[]),
        infer(ROW, id="a"),
    ]
    assert len({part.lane for part in parts}) == len(parts)
    reordered = dict(reversed(tensor([[3, 4], [5, 6]]).items()))
    assert infer(reordered, id="b").lane == parts[-1].lane


@pytest.mark.parametrize(
    "changes",
    [
        *({"data": data} for data in ([1], [1, 2, 3], [], "12", None, [[1], [2]], [[1, 2], 3])),
        *({"data": data} for data in ([1, [2]], [[[1], [2]]], [[1, 2, 3]])),
        *({"data": [1, value]} for value in (None, "2", True, {})),
        *({"shape": shape} for shape in ([], [-1, 2], [-1, -2], [1.0, 2], ["1", 2], [True, 2])),
        {"shape": [2, 2], "data": [[1, 2, 3], [4]]},
        {"shape": [0, 2], "data": []},
        {"shape": [1, 0], "data": []},
        {"datatype": "INT64"},
        {"datatype": "fp64"},
        {"name": None},
        {"Data": [1, 2, 3]},
        {"parameters": {"weights": [1]}},
    ],
    ids=str,
)
def test_a_tensor_that_could_harm_its_neighbours_goes_direct(changes):
    assert infer(ROW | changes).reason is Reason.BODY


@pytest.mark.parametrize(
    "body",
    [
        *(b"", b"[]", b"{}", b'{"inputs": []}', b'{"inputs": {}}', b'{"inputs": [1]}'),
        as_text({"inputs": [ROW, tensor([[1], [2]])]}),
        as_text({"inputs": [ROW]})[:-1] + b', "inputs": %b}' % as_text([ROW]),
        as_text({"inputs": [ROW]}).replace(b'"data"', b'"data": [1], "data"'),
        as_text({"inputs": [ROW]}).replace(b"1.5", b"1e999"),
        as_text({"inputs": [tensor([["\ud800"]], datatype="BYTES")]}),
        *(as_text({"inputs": [ROW], "id": odd}) for odd in ("", 7, ["a"])),
    ],
)
def test_a_body_that_cannot_be_joined_goes_direct(body):
    assert plan(planner, "POST", PATH, JSON, body).reason is Reason.BODY


@pytest.mark.parametrize(
    ("members", "reason", "is_read"),
    [
        ({"parameters": {"sequence_id": 4}}, Reason.TRANSACTION, False),
        ({"parameters": {"binary_data_output": True}}, Reason.RAW_CONTENT, True),
        ({"outputs": [{"parameters": {"binary_data": True}}]}, Reason.RAW_CONTENT, True),
        ({"outputs": [{"parameters": {"shared_memory_region": "a"}}]}, Reason.RAW_CONTENT, False),
        ({"inputs": [ROW | {"parameters": {"binary_data_size": 8}}]}, Reason.RAW_CONTENT, True),
        ({"inputs": [tensor([[1]] * 8)]}, Reason.TOO_LARGE, True),
    ],
)
def test_extensions_go_direct_and_what_has_effects_is_never_resent(members, reason, is_read):
    request = Request("POST", PATH, JSON, as_text({"inputs": [ROW], **members}))
    assert planner.plan(request).reason is reason
    assert planner.unbatched(request).is_read is is_read


@pytest.mark.parametrize(
    ("path", "label"),
    [
        ("/v2/models/ranker-7/versions/1/infer", "ranker-*"),
        (PATH, "forest"),
        ("/v2/models/forest2/infer", ""),
        ("/v2/models/forest/generate", ""),
        ("/v2/repository/models/forest/load", ""),
        ("/other" + PATH, ""),
    ],
)
def test_only_listed_models_are_batched_and_their_label_is_the_config_s_text(path, label):
    part, request = infer(ROW, path=path), Request("POST", path, JSON, as_text({"inputs": [ROW]}))
    assert (dialect.label_of(request), dialect.is_read(request)) == (label, bool(label))
    assert part.label == label if label else part.reason is Reason.PATH


@pytest.mark.parametrize("base", ["/gateway", "/gateway/v2"])
def test_the_protocol_may_begin_below_the_upstream_s_path(base):
    below = planner_for("open-inference", upstream=f"http://api.example{base}", models="*")
    body = as_text({"inputs": [ROW]})
    assert isinstance(plan(below, "POST", "/gateway" + PATH, JSON, body), Part)


def echo_id(parts, **members):
    """The reply of a model that copies the call's `id` to where `members` have ID."""
    batch = dialect.encode(parts)
    call_id = json.loads(batch.request.body)["id"]
    body = as_text({"outputs": [tensor([[1]] * len(parts))], **members})
    headers = [("Ce-Id", call_id), ("A", "b"), ("Inference-Header-Content-Length", "99")]
    return dialect.decode(batch, Response(200, headers, body.replace(b"ID", call_id.encode())))


def test_each_caller_gets_its_own_id_in_the_body_and_in_headers_that_repeat_it():
    ids = ['a "b"', "c"]
    decoded = echo_id([infer(ROW, id=each) for each in (*ids, "two\r\nlines")], id="ID")
    assert decoded.results.pop(2) is ASK_DIRECTLY
    assert [answer["id"] for answer in answers(decoded)] == ids
    assert [a.headers for a in decoded.results.values()] == [
        [("Ce-Id", i), ("A", "b")] for i in ids
    ]


def test_the_call_s_id_reaches_no_caller_from_another_place():
    assert not echo_id([infer(ROW, id="a")] * 2, id="ID", parameters={"for": "ID"}).results


def test_callers_with_no_id_get_one_each_only_if_the_server_makes_one_up():
    parts, output = [infer(ROW)] * 2, tensor([[1]] * 2)
    assert "id" not in json.loads(dialect.encode(parts).request.body)
    assert not any("id" in answer for answer in answers(decode(parts, output)))
    ids = {answer["id"] for answer in answers(decode(parts, output, id="made-up"))}
    assert len(ids - {"made-up"}) == 2


TWO_ROWS = tensor([[1], [2]])


@pytest.mark.parametrize(
    ("outputs", "members"),
    [
        ([], {}),
        ([TWO_ROWS | {"data": [1, 2, 3]}], {}),
        ([TWO_ROWS | {"shape": [-1, 1]}], {}),
        ([TWO_ROWS | {"parameters": {"bad_rows": [1]}}], {}),
        ([TWO_ROWS], {"error": "row 1 is odd"}),
        ([TWO_ROWS], {"parameters": {"warning": "row 1 is odd"}}),
    ],
)
def test_a_reply_that_cannot_be_shared_out_answers_nobody(outputs, members):
    parts = [infer(tensor([[text]], datatype="BYTES")) for text in ("a private text", "b")]
    decoded = decode(parts, *outputs, **members)
    assert (decoded.results, bool(decoded.complaint), decoded.is_unsafe) == ({}, True, False)


@pytest.mark.parametrize("others", [[], [TWO_ROWS]])
def test_an_output_that_is_not_by_row_is_unsafe(others):
    decoded = decode([infer(ROW)] * 2, *others, tensor([[1], [2], [3]], name="classes"))
    assert (decoded.results, decoded.is_unsafe) == ({}, True)


@pytest.mark.parametrize(
    ("body", "is_unsafe"),
    [
        (b'{"outputs":[{"shape":[1,3]},{"shape":[1]}]}', False),
        (b'{"outputs":[{"shape":[1,3]},{"shape":[3]}]}', True),
        (b'{"outputs":[{"shape":[]}]}', True),
        (b'{"outputs":[{"shape":[3]', False),
        (b"\x1f\x8b", False),
    ],
)
def test_a_single_reply_can_show_an_output_that_is_not_by_row(body, is_unsafe):
    assert bool(dialect.why_unsafe(infer(ROW), body)) == is_unsafe


def test_what_is_unsafe_is_one_choice_of_one_model_s_outputs():
    def scope(*arguments, **members):
        return dialect.unsafe_scope(infer(*arguments, **members).lane)

    assert scope(ROW) == scope(ROW | {"shape": [2, 1]}, id="a", headers=[])
    assert scope(ROW) != scope(ROW, outputs=[{"name": "a"}])
    assert scope(ROW) != scope(ROW, path="/v2/models/ranker-1/infer")


def test_a_text_that_mlserver_wrote_as_json_is_asked_for_again():
    column = tensor([['"label-7"'], ["5"], ['{"a":1}']], parameters={"content_type": "pd_json"})
    first, second, third = decode([infer(ROW)] * 3, column).results.values()
    assert (first, second, third.status) == (ASK_DIRECTLY, ASK_DIRECTLY, 200)


def test_only_the_caller_with_a_null_is_asked_again():
    results = decode([infer(ROW)] * 2, tensor([["null"], [None]])).results
    assert (results[0].status, results[1]) == (200, ASK_DIRECTLY)


@pytest.mark.parametrize(
    ("status", "error", "cause"),
    [
        (400, "inference request batch-size must be <= 2 for 'forest'", Cause.TOO_MANY_ITEMS),
        (422, "cannot read 1.5", Cause.BAD_ITEM),
        (500, "Internal Server Error", Cause.BAD_ITEM),
        (404, "no such model", Cause.UNKNOWN),
        (429, "slow down", Cause.RATE_LIMITED),
    ],
)
def test_what_a_failed_call_means(status, error, cause):
    batch = dialect.encode([infer(ROW)] * 3)
    reply = Response(status, [("Retry-After", "1")], as_text({"error": error}))
    with pytest.raises(MalformedError):
        dialect.decode(batch, reply)
    assert dialect.verdict(batch, reply).cause is cause


def test_a_damaged_reply_never_gives_a_caller_another_s_rows():
    batch = dialect.encode([infer(ROW)] * 3)
    body = as_text({"outputs": [tensor([[f"for-{n}."] * 2 for n in "abc"], datatype="BYTES")]})
    for at in range(len(body)):
        for noise in (b"", b",", b'"', b"[", b"]", b"1", b'","'):
            reply = Response(200, [], body[:at] + noise + body[at + 1 :])
            try:
                results = dialect.decode(batch, reply).results
            except MalformedError:
                continue
            for position, answer in results.items():
                assert {*re.findall(r"for-([abc])\.", answer.body.decode())} <= {"abc"[position]}


def test_verification_ignores_an_id_that_the_server_made_up():
    one, other = (Response(200, [], as_text({"id": text, "outputs": []})) for text in "ab")
    assert dialect.comparable(one).body == dialect.comparable(other).body == b'{"outputs":[]}'
