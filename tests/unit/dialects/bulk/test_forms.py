"""Members of a body, `body`, a status in each result, named results, `single`, several arrays."""

import json

import pytest

from coalescer.dialects.parts import ASK_DIRECTLY, Reason
from coalescer.errors import Outcome
from coalescer.messages import Response
from tests.emulators.bulk_workload import CREATE, LOOKUP
from tests.unit.dialects.bulk.kit import Api

CLASSIFY = {**CREATE, "item": "{body/text}", "into": "/texts", "read": True}
ENVELOPES = {**CREATE, "status": "{result/status}", "reply": "{result/body}", "atomic": None}
NAMED = {**LOOKUP, "bulk": "GET /users", "into": "?ids|", "key": None}
EMBED = {"call": "POST /embed", "join": "/inputs", "results": "", "key": "position", "read": True}
QUERY = {**EMBED, "results": ["/ids", "/more/scores"]}


def users(api, *ids):
    return [api.get(f"/users/{name}") for name in ids]


def embed(api, *inputs):
    return [api.post("/embed", {"inputs": each}) for each in inputs]


def test_members_of_a_body_are_copied_as_written():
    api = Api(CLASSIFY, item={"t": "{body/text}", "w": ["{body/at/0}", "{body/at/1/a~1b}"]})
    parts = [api.post("/users", b' {"text": "\\u0061:", "at": [1.10, {"a/b": {"c": 1e2}}]} ')] * 2
    item = b'{"t":"\\u0061:","w":[1.10,{"c": 1e2}]}'
    assert api.call(parts).body == b'{"texts":[%b,%b]}' % (item, item)


@pytest.mark.parametrize(
    "body",
    [
        *(b"{}", b'["a"]', b'{"in": "a"}', b'{"in": {"Text": "a"}}'),
        *(b'{"in": {"text": "a"}, "top": 1}', b'{"in": {"text": "a", "top": null}}'),
        *(b'{"in": {"text": "a"}, "top": {}}', b'{"in": {"text": "a", "text": "b"}}'),
        b'{"in": {"top": 1}, "\\u0069n": {"text": "a"}}',
    ],
)
def test_a_body_with_more_or_less_than_the_template_takes_goes_direct(body):
    assert Api(CLASSIFY, item="{body/in/text}").post("/users", body).reason is Reason.BODY


@pytest.mark.parametrize(
    ("key", "results"),
    [
        ("/id", [{"id": 8}, {"id": 7}]),
        ("name", {"8": {"id": 8}, "7": {"id": 7}}),
        (None, {"8": {"id": 8}, "7": {"id": 7}}),
    ],
)
def test_an_item_s_one_member_is_its_id(key, results):
    api = Api(CLASSIFY, key=key)
    parts = [api.post("/users", {"text": n}) for n in (7, 8, 7)]
    assert api.call(parts).body == b'{"texts":[7,8]}'
    assert api.results(parts, {"users": results}) == [b'{"id": 7}', b'{"id": 8}', b'{"id": 7}']


@pytest.mark.parametrize(
    ("body", "into", "expected"),
    [
        ({"mode": "a", "n": 3}, "/ids", {"mode": "a", "n": 3, "ids": ["7", "8"]}),
        ({"ids": [], "n": "3"}, "/ids", {"n": "3", "ids": ["7", "8"]}),
        ({"q": {"a": 0}, "z": [0]}, "/q/b/c", {"q": {"a": 0, "b": {"c": ["7", "8"]}}, "z": [0]}),
    ],
)
def test_the_body_stands_around_the_items(body, into, expected):
    api = Api(LOOKUP, body=body, into=into)
    assert json.loads(api.call(users(api, 7, 8)).body) == expected


def test_what_the_body_takes_from_a_request_is_in_the_lane():
    body = {"fields": "{fields:list}", "model": "{body/model}"}
    api = Api(CLASSIFY, call="POST /users?fields={fields}", body=body)

    def post(fields, model, text):
        return api.post(f"/users?fields={fields}", {"model": model, "text": text})

    call = api.call([post("a,b", "m", "x"), post("a%2Cb", "m", "y")])
    assert call.body == b'{"fields":["a","b"],"model":"m","texts":["x","y"]}'
    assert len({post(fields, model, "x").lane for fields in "ab" for model in "mn"}) == 4
    assert {post(odd, "m", "x").reason for odd in ("a,", "a,%20b")} == {Reason.PATH}


@pytest.mark.parametrize(
    ("result", "for_a_write", "for_a_read"),
    [
        ({"status": 201, "body": {"error": 1}}, (201, b'{"error": 1}'), "the same"),
        ({"status": "404 Not Found", "body": "no"}, (404, b'"no"'), "the same"),
        ({"status": 400, "body": 1, "error": "bad"}, (400, b"1"), "the same"),
        ({"status": 204}, (204, b""), "the same"),
        *(({"status": n, "body": 1}, (n, b"1"), ASK_DIRECTLY) for n in (302, 429, 500)),
        ({"status": 409}, (409, b""), ASK_DIRECTLY),
        ({"status": 200, "body": None}, (200, b""), ASK_DIRECTLY),
        ({"status": 201}, Outcome.UNKNOWN, ASK_DIRECTLY),
        *(
            ({"status": odd, "body": 1}, Outcome.UNKNOWN, ASK_DIRECTLY)
            for odd in (424, 100, 600, 2000, 200.5, "ok", None)
        ),
        (None, Outcome.UNKNOWN, ASK_DIRECTLY),
    ],
)
def test_each_caller_gets_the_status_in_its_result(result, for_a_write, for_a_read):
    for read, expected in ((False, for_a_write), (True, for_a_read)):
        api = Api(ENVELOPES, read=read)
        parts = [api.post("/users", {"name": name}) for name in "ab"]
        decoded = api.decode(parts, {"users": [result, {"status": 202, "body": 2}]}, 207)
        got, other = decoded.results.get(0, decoded.rest.outcome), decoded.results[1]
        got = (got.status, got.body) if isinstance(got, Response) else got
        assert got == (for_a_write if expected == "the same" else expected)
        assert (other.status, other.body) == (202, b"2")


def test_a_wrong_pointer_to_the_status_is_named():
    api = Api(ENVELOPES)
    decoded = api.decode([api.post("/users", {"a": 1})], {"users": [{"code": 201, "body": 1}]})
    assert '`status` found none at "/status"' in decoded.complaint


@pytest.mark.parametrize(("separator", "escaped"), [("|", "%7C"), (";", "%3B"), (":", "%3A")])
def test_ids_are_joined_by_the_separator_and_none_may_hold_it(separator, escaped):
    api = Api(NAMED, into=f"?ids{separator}")
    assert api.call(users(api, 7, "a,b")).uri == f"/users?ids=7{escaped}a%2Cb"
    assert api.get(f"/users/a{escaped}b").reason is Reason.PATH
    parts = users(api, *range(1000, 2000))
    fitting = parts[: parts[0].most_bytes // (len(parts[0].content) + api.dialect.part_overhead)]
    assert len(api.call(fitting).uri) <= 2000


@pytest.mark.parametrize("key", [None, "name"])
def test_results_in_an_object_go_by_their_names(key):
    api = Api(NAMED, key=key, reply={"all": {"u/{id}": "{result}"}})
    reply = {"users": {"other": 0, "b": {"boss": "a:1"}, "a:1": {"boss": "b"}, "none": None}}
    assert api.results(users(api, "a:1", "b", "none", "absent"), reply) == [
        b'{"all":{"u/a:1":{"boss": "b"}}}',
        b'{"all":{"u/b":{"boss": "a:1"}}}',
        *[ASK_DIRECTLY] * 2,
    ]


def test_results_in_an_object_can_go_by_a_key_inside_them():
    api = Api(NAMED, key="/title")
    reply = {"users": {"7": {"title": "8"}, "8": {"title": "7"}}}
    assert api.results(users(api, 7, 8), reply) == [b'{"title": "7"}', b'{"title": "8"}']


@pytest.mark.parametrize(
    ("key", "found"),
    [
        (None, b'{"1": "a", "1": "b", "0": "c"}'),
        (None, b'{"1": "a", "error": "it broke"}'),
        (None, b'{"list": ["a", "b"]}'),
        (None, b'{"0": {"id": 1}, "1": {"id": 0}}'),  # an array, as PHP may write it
        ("name", b'["a", "b"]'),
        ("position", b'{"0": "a", "1": "b"}'),
        ("/id", b'{"id": 5, "boss": {"id": 1}}'),
    ],
)
def test_an_object_that_may_not_be_named_results_answers_nobody(key, found):
    api = Api(NAMED, key=key)
    decoded = api.decode(users(api, 1, 0), b'{"users": %b}' % found)
    assert decoded.complaint
    assert not any(isinstance(result, Response) for result in decoded.results.values())


@pytest.mark.parametrize(
    ("ids", "found"),
    [
        ((5, 6, 0), {"0": "of 5", "2": "of 0"}),
        ((5, 2, 1), {"1": {"name": "Bob"}, "2": {"name": "Ann"}}),
    ],
)
def test_the_places_of_an_array_with_a_gap_do_not_pass_for_ids(ids, found):
    api = Api(NAMED)
    decoded = api.decode(users(api, *ids), {"users": found})
    assert not decoded.results
    assert "`key: name`" in decoded.complaint


@pytest.mark.parametrize(("single", "lone"), [("list", b"[[1.0]]"), ("bare", b"[1.0]")])
def test_a_lone_value_joins_lists(single, lone):
    api = Api(EMBED, single=single)
    parts = embed(api, "inputs", ["b"], ["c", "d"])
    assert api.call(parts).body == b'{"inputs": ["inputs","b","c", "d"]}'
    assert api.results(parts, b"[[1.0],[2],[3],[4]]") == [lone, b"[[2]]", b"[[3],[4]]"]


@pytest.mark.parametrize("value", [0, 1, "a", {"q": "a"}])
def test_a_lone_value_is_told_from_a_copy_of_it(value):
    api = Api(EMBED, single="bare")
    part = api.post("/embed", {"a": value, "inputs": value, "z": value})
    assert json.loads(api.call([part] * 2).body) == {"a": value, "inputs": [value] * 2, "z": value}


@pytest.mark.parametrize(("single", "value"), [(None, "a"), ("list", ""), ("list", None)])
def test_a_lone_value_needs_single_and_some_content(single, value):
    assert embed(Api(EMBED, single=single), value)[0].reason is Reason.BODY


def test_several_arrays_are_sliced_in_step_wherever_they_stand():
    api = Api(QUERY, single="bare")
    reply = b'{"more": {"scores": [1.0, 2, 3], "v": 1}, "ids": [1.0, 2, 3]}'
    assert api.results(embed(api, "a", ["b", "c"]), reply) == [
        b'{"more": {"scores": 1.0, "v": 1}, "ids": 1.0}',
        b'{"more": {"scores": [2,3], "v": 1}, "ids": [2,3]}',
    ]


@pytest.mark.parametrize(
    ("ids", "more", "answered"),
    [
        ([1, 2], {"scores": None}, [0, 1]),
        (None, {"scores": [1, 2]}, [0, 1]),
        ([1, 2], {"scores": [[None], [None]]}, [0, 1]),
        ([1, 2], {"scores": [[None], [0.5]]}, [1]),
        ([None, None], {"scores": [1, 2]}, []),
        (None, {"scores": None}, []),
        ([1, 2], {}, []),
        ([1, 2], {"scores": [1]}, []),
        ([1, 2], {"scores": [1, 2], "unlisted": ["a", "b"]}, []),
        ([1, 2], {"scores": [1, 2], "errors": "one of them"}, []),
    ],
)
def test_each_array_is_null_or_has_a_result_for_each_item(ids, more, answered):
    api = Api(QUERY)
    results = api.results(embed(api, ["x"], ["y"]), {"ids": ids, "more": more})
    assert [n for n, result in enumerate(results) if isinstance(result, bytes)] == answered


@pytest.mark.parametrize("read", [True, False])
def test_one_array_out_of_order_puts_all_in_doubt(read):
    api = Api(QUERY, key=None, read=read)
    reply = {"ids": [5, 6], "more": {"scores": [{"id": "y"}, {"id": "x"}]}}
    decoded = api.decode(embed(api, [{"id": "x"}], [{"id": "y"}]), reply)
    assert decoded.is_unsafe
    assert not any(isinstance(result, Response) for result in decoded.results.values())
