"""Endpoints with `join`, and the shapes that decide which rows may share a call."""

import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from coalescer.dialects.parts import ASK_DIRECTLY, Part, Reason
from coalescer.dialects.verdict import Cause
from coalescer.wire.json_shape import shape_of
from tests.emulators.bulk_workload import CREATE, PREDICT
from tests.unit.batching.failures.kit import outcomes_of, response
from tests.unit.dialects.bulk.kit import Api

PATH = "/v1/models/m:predict"
model, creator = Api(PREDICT), Api(CREATE)


def rows(*arrays, api=model):
    return [api.post(PATH, b'{"instances":%b}' % array) for array in arrays]


def test_arrays_are_joined_and_sliced_with_their_numbers_untouched():
    bodies = (b'{"top": 1.0, "instances": [1.10, 1e2]}', b'{"instances":[ 2.50 ],"top":1.0}')
    parts = [model.post(PATH, body) for body in bodies]
    assert [(part.items, part.is_read) for part in parts] == [(2, True), (1, True)]
    assert model.call(parts).body == b'{"top": 1.0, "instances": [1.10, 1e2, 2.50 ]}'
    reply = b'{"v": 1.0, "predictions": [0.10, true, 1e400], "is": "[0.10, true, 1e400]"}\n'
    assert model.results(parts, reply) == [
        b'{"v": 1.0, "predictions": [0.10,true], "is": "[0.10, true, 1e400]"}\n',
        b'{"v": 1.0, "predictions": [1e400], "is": "[0.10, true, 1e400]"}\n',
    ]


@pytest.mark.parametrize(
    ("join", "body", "joined"),
    [
        ("", b" [1] ", b" [1,1] "),
        ("/a/b", b'{"c":[1],"a":{"b":[1]}}', b'{"c":[1],"a":{"b":[1,1]}}'),
        ("/0/b", b'[{"b":[1]}]', b'[{"b":[1,1]}]'),
        (["/a", "/b"], b'{"s":"[1]","b":[1]}', b'{"s":"[1]","b":[1,1]}'),
    ],
)
def test_the_array_is_found_by_its_pointer_and_not_by_its_text(join, body, joined):
    api = Api(PREDICT, join=join)
    assert api.call([api.post(PATH, body), api.post(PATH, body)]).body == joined


def test_the_model_and_every_other_member_are_in_the_lane():
    others = [{}, {"top": 1}, {"top": 2}, {"top": 1.0}, {"top": "1"}, {"top": True}, {"a": [1]}]
    parts = [model.post(PATH, {"instances": [7], **members}) for members in others]
    parts.append(model.post("/v1/models/other:predict", {"instances": [7]}))
    assert len({part.lane for part in parts}) == len(parts)


@pytest.mark.parametrize(
    ("one", "other", "shared_under"),
    [
        (b'[{"shop": 3, "in": "a"}]', b'[{"shop":-40,"in":"\\":"}, {"shop":1,"in":""}]', "exact"),
        (b"[[1.5, true]]", b"[[2E-3, false]]", "exact"),
        (b'[{"shop": 3}]', b'[{"shop": 3.0}]', "any-number"),
        (b"[3]", b"[18446744073709551616]", "any-number"),
        (b'[{"shop": 3}]', b'[{"shop": null}]', "any"),
        (b'[{"shop": 3}]', b'[{"shop": 3}, {"shop": null}]', "any"),
        (b'[{"shop": 3}]', b'[{"shop": "3"}]', "any"),
        (b'[{"shop": 3}]', b'[{"town": 3}]', "any"),
        (b'[{"a": 1, "b": 2}]', b'[{"b": 2, "a": 1}]', "any"),
        (b"[[1, 2]]", b"[[1, 2, 3]]", "any"),
        (b"[[]]", b"[[1]]", "any"),
    ],
)
def test_rows_share_a_lane_by_their_shape(one, other, shared_under):
    settings = ["exact", "any-number", "any"]
    for shape in settings:
        first, second = rows(one, other, api=Api(PREDICT, shape=shape))
        expected = settings.index(shape) >= settings.index(shared_under)
        assert (first.lane == second.lane) is expected, shape


@pytest.mark.parametrize(
    "body",
    [
        *(b"", b"[1]", b'{"rows": [1]}', b'{"instances": []}', b'{"instances": {"a": [1]}}'),
        *(b'{"instances": [1]', b'{"instances": [NaN]}', b'{"instances": ["\xff"]}'),
        *(b'{"instances": [1], "instances": [2]}', b'{"instances": [1], "Instances": [2]}'),
        b'{"instances": %b}' % (b"[" * 100 + b"]" * 100),
    ],
)
def test_a_body_that_cannot_be_joined_goes_direct(body):
    assert model.post(PATH, body).reason is Reason.BODY


def test_more_rows_than_max_items_go_direct():
    fits, too_many = rows(b"[1,2]", b"[1,2,3]", api=Api(PREDICT, max_items=2))
    assert (fits.most_items, too_many.reason) == (2, Reason.TOO_LARGE)


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        ({"predictions": [1, 2]}, "found 2 for 3 items"),
        ({"predictions": [1, 2, 3, 4]}, "found 4 for 3 items"),
        ({"outputs": [1, 2, 3]}, '`results: "/predictions"` found nothing'),
        ({"predictions": [1, 2, 3], "why": {"scores": [4, 5, 6]}}, "another array"),
        ({"predictions": [1, 2, 3], "errors": [{"row": 2}]}, "an error"),
    ],
)
def test_a_reply_that_cannot_be_shared_out_answers_nobody(reply, complaint):
    decoded = model.decode(rows(b"[1]", b"[2,3]"), reply)
    assert not decoded.results
    assert complaint in decoded.complaint
    assert ("`shared`" in decoded.complaint) is ("beside" in decoded.complaint)


def test_ok_sends_only_the_caller_with_a_bad_result_direct():
    api = Api(PREDICT, results="", ok={"/ok": True})
    reply = [{"ok": True}, {"ok": False}, {"ok": True}]
    assert api.results(rows(b"[1,2]", b"[3]", api=api), reply) == [ASK_DIRECTLY, b'[{"ok": true}]']


TEXT = st.text('[]{},:"\\ e1.s', max_size=4)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-999, 999) | st.floats(-1e30, 1e30) | TEXT,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=4,
)


def plain_shape(value):
    if isinstance(value, dict):
        return "object", [(name, plain_shape(member)) for name, member in value.items()]
    return [*map(plain_shape, value)] if isinstance(value, list) else type(value)


@given(st.lists(VALUES, min_size=2, max_size=8))
def test_shapes_are_equal_just_when_the_parsed_values_have_one_shape(values):
    shapes = [shape_of(json.dumps(value, indent=n % 2).encode()) for n, value in enumerate(values)]
    plain = [*map(plain_shape, values)]
    assert [*map(shapes.index, shapes)] == [*map(plain.index, plain)]


@st.composite
def tampered(draw, documents):
    text = json.dumps(draw(documents))
    at = draw(st.integers(0, len(text)))
    tricks = ["", "", ",1", "],[", "},{", '"', "\\", ',"instances":[9]', '],"x":[', "]}", " "]
    return (text[:at] + draw(st.sampled_from(tricks)) + text[at:]).encode()


def pairs_in(body):
    return json.loads(body, object_pairs_hook=tuple)


@given(tampered(st.fixed_dictionaries({"instances": st.lists(VALUES)}, optional={"x": VALUES})))
@example(b'{"instances":[1],"inst\\u0061nces":[2]}')
def test_no_body_adds_a_row_or_a_member_to_a_join(body):
    part = model.post(PATH, body)
    if isinstance(part, Part):
        own = pairs_in(body)
        (own_rows,) = [value for name, value in own if name == "instances"]
        doubled = [(name, value * 2 if name == "instances" else value) for name, value in own]
        assert part.items == len(own_rows)
        assert [*pairs_in(model.call([part, part]).body)] == doubled


@given(tampered(st.dictionaries(TEXT, VALUES, max_size=2) | st.lists(VALUES, max_size=2)))
@example(b'{"a":1},{"a":2}')
def test_no_body_is_more_than_one_item(body):
    part = creator.post("/users", body)
    if isinstance(part, Part):
        assert pairs_in(creator.call([part, part]).body) == (("users", [pairs_in(body)] * 2),)


@pytest.mark.parametrize(
    ("reply", "is_shared"),
    [
        ({"out": {"rows": [1, 2], "errors": ["row 0 is 'hush'"]}}, False),
        ({"out": {"rows": [1, 2]}, "warnings": ["clipped 'hush'"]}, False),
        ({"out": {"rows": [1, 2], "errors": []}, "warning": None}, True),
    ],
)
def test_nobody_gets_an_error_or_a_warning_from_around_the_results(reply, is_shared):
    api = Api(PREDICT, results="/out/rows")
    assert bool(api.decode(rows(b"[1]", b"[2]", api=api), reply).results) is is_shared


@pytest.mark.parametrize(
    ("beside", "is_shared"),
    [
        ([{"index": 0, "score": 1}], False),
        ([0], False),
        (["for one", "for each"], False),
        ({"cut": "Alice\u2019s number is 1"}, False),
        (["cat", "dog", "bird"], True),
        ("Bob", False),
        ("Carol", True),
    ],
)
async def test_shared_lets_all_see_what_may_be_about_a_neighbours_row(beside, is_shared):
    sent = ('["Alice\u2019s number is 123-45"]'.encode(), b'["Bob"]')
    reply = {"predictions": [1, 2], "more": beside}
    fates = await outcomes_of(model.planner, rows(*sent), response(200, reply))
    assert fates == ["200" if is_shared else "resent"] * 2
    vouched = Api(PREDICT, shared="/more")
    assert not vouched.decode(rows(*sent, api=vouched), reply).shared_texts.keys() - {
        b"predictions"
    }
    assert json.loads(vouched.results(rows(*sent, api=vouched), reply)[1])["more"] == beside


@pytest.mark.parametrize("status", [206, 207])
def test_a_neighbours_failure_does_not_change_a_reads_status(status):
    decoded = model.decode(rows(b"[1]", b"[2]"), {"predictions": [1, None]}, status)
    assert (decoded.results, decoded.rest.cause) == ({}, Cause.BAD_ITEM)
