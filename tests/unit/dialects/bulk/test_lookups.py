"""Endpoints with `item` and `into`."""

import json
from urllib.parse import parse_qsl, quote, unquote, urlsplit

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from coalescer.dialects.parts import ASK_DIRECTLY, Direct, Part, Reason
from coalescer.errors import Outcome
from coalescer.messages import Request, Response
from tests.emulators.bulk_workload import CREATE, LOOKUP
from tests.unit.dialects.bulk.kit import JSON, Api
from tests.unit.dialects.kit import plan, planner_for

users = Api(LOOKUP)
BY_QUERY = {**LOOKUP, "bulk": "GET /users", "into": "?ids,"}


def parts_for(api, *ids):
    return [api.get(f"/users/{name}") for name in ids]


@pytest.mark.parametrize(
    ("changes", "target", "body"),
    [
        ({}, "/users/batchGet", b'{"ids":["7","8"]}'),
        ({"into": "", "item": "{id:int}"}, "/users/batchGet", b"[7,8]"),
        ({"into": "/a~1b/c"}, "/users/batchGet", b'{"a/b":{"c":["7","8"]}}'),
        (
            {"into": "", "item": {"id": "u/{id}", "with": [1, True, "x", "2"]}},
            "/users/batchGet",
            b'[{"id":"u/7","with":[1,true,"x","2"]},{"id":"u/8","with":[1,true,"x","2"]}]',
        ),
        (BY_QUERY, "/users?ids=7,8", b""),
        ({"bulk": "GET /all?v=2", "into": "?n", "item": "u/{id}"}, "/all?v=2&n=u%2F7&n=u%2F8", b""),
    ],
)
def test_each_id_is_sent_once_in_its_place(changes, target, body):
    api = Api(LOOKUP, **changes)
    call = api.call(parts_for(api, 7, 8, "%37"))
    assert (call.uri, call.body) == (target, body)


def test_paths_are_below_the_upstreams_and_an_id_may_be_a_parameter():
    api = Api(LOOKUP, "https://api.example/v2", call="GET /user?id={id}&full=1")
    call = api.call([api.get("/v2/user?id=a%20b&full=1"), api.get("/v2/user?full=1&id=c")])
    assert (call.uri, call.body) == ("/v2/users/batchGet", b'{"ids":["a b","c"]}')
    for target in ("/user?id=a&full=1", "/v2/user?id=a", "/v2/user?id=a&id=b&full=1"):
        assert api.get(target).reason is Reason.PATH


@pytest.mark.parametrize(
    ("target", "headers", "reason"),
    [
        ("/teams/7", [], Reason.PATH),
        ("/users/7/", [], Reason.PATH),
        ("/users/7?fields=name", [], Reason.QUERY),
        ("/users/7?market=de;ids=8", [], Reason.QUERY),
        *((f"/users/{name}", [], Reason.UNSAFE_PATH) for name in ("a+b", "a;b", "a%2Fb", "100%")),
        *((f"/users/{name}", [], Reason.UNSAFE_PATH) for name in ("%FF", "%207", "%2e%2e")),
        ("/users/7", [("If-None-Match", '"a"')], Reason.HEADER),
        ("/users/7", [("If-Modified-Since", "x")], Reason.HEADER),
        ("/users/7", [("Idempotency-Key", "x")], Reason.HEADER),
        ("/users/7", [("Accept", "text/csv")], Reason.RAW_CONTENT),
    ],
)
def test_what_goes_direct(target, headers, reason):
    assert users.get(target, headers).reason is reason


@pytest.mark.parametrize("name", ["007", "1.0", "-0", "1e3", "7,8", "%D9%A7", "x"])
def test_only_a_plain_integer_is_an_int(name):
    assert Api(LOOKUP, item="{id:int}").get(f"/users/{name}").reason is Reason.PATH


def test_what_can_change_an_answer_is_on_the_bulk_call_and_in_the_lane():
    language = [("Accept-Language", "pl")]
    variants = [("", []), ("?market=de", []), ("?market=fr", []), ("", language)]
    parts = [users.get(f"/users/7{query}", headers) for query, headers in variants]
    assert len({part.lane for part in parts}) == len(parts)
    assert users.call(parts[1:2]).uri == "/users/batchGet?market=de"
    assert users.call(parts[3:]).fields["accept-language"] == "pl"


def test_a_callers_own_bulk_call_is_no_id():
    update = {**CREATE, "call": "POST /users/{id}", "item": ["{id}", "{body}"], "atomic": "true"}
    planner = planner_for("bulk", endpoints=[LOOKUP, update])
    assert isinstance(plan(planner, "POST", "/users/7", JSON, b"{}"), Part)
    for path in ("/users/batchCreate", "/users/batchGet"):
        assert plan(planner, "POST", path, JSON, b"{}").reason is Reason.NESTED_BATCH


def test_a_url_is_capped():
    api = Api(BY_QUERY)
    parts = parts_for(api, *(f"{n:036}" for n in range(100)))
    fitting = parts[: parts[0].most_bytes // (len(parts[0].content) + api.dialect.part_overhead)]
    assert 1900 < len(api.call(fitting).uri) <= 2000
    assert api.get("/users/" + "x" * 2000).reason is Reason.TOO_LARGE


def test_results_are_matched_by_key_and_keep_their_bytes():
    parts = parts_for(users, 7, "b", "missing", "twice", 7, "failed")
    reply = b"""{"users": [{"id": "twice"}, {"id": "\\u0062", "n": 1.10}, null, {"id": "twice"},
        {"id": 7, "n": 12345678901234567890123}, {"id": "other"}, {"id": "failed", "error": 1}]}"""
    seven = b'{"id": 7, "n": 12345678901234567890123}'
    assert users.results(parts, reply) == [
        *(seven, b'{"id": "\\u0062", "n": 1.10}'),
        *(ASK_DIRECTLY, ASK_DIRECTLY, seven, ASK_DIRECTLY),
    ]


def test_ok_and_reply_pick_the_answer():
    reply = {"user": "{result/doc}", "id": "{id:int}"}
    api = Api(LOOKUP, key=None, results="", ok={"/found": True}, reply=reply)
    rows = [{"found": True, "doc": [1]}, {"found": False, "doc": 2}, {"found": True}, None]
    rows.append({"found": True, "doc": None})
    expected = [b'{"user":[1],"id":0}', *[ASK_DIRECTLY] * 4]
    assert api.results(parts_for(api, *range(5)), rows) == expected


@pytest.mark.parametrize(
    ("changes", "reply", "complaint"),
    [
        ({}, {"hush": []}, '`results: "/users"` found nothing in the reply'),
        ({}, {"users": {"hush": 1}}, '`results: "/users"` found no array'),
        ({}, b"<html>hush", "the reply is not JSON"),
        ({"key": None}, {"users": ["hush"]}, '`results: "/users"` found 1 for 2 items'),
        ({}, {"users": [{"name": "hush"}]}, '`key: "/id"` found nothing'),
        ({}, {"users": [{"id": "hush"}]}, '`key: "/id"` found no id that was asked for'),
        ({"ok": {"/found": True}}, {"users": [{"id": 1}]}, '`ok: "/found"` found nothing'),
        ({"reply": "{result/doc}"}, {"users": [{"id": 1}]}, '`reply` found nothing at "/doc"'),
    ],
)
def test_a_wrong_reply_answers_nobody_and_the_pointer_is_named(changes, reply, complaint):
    api = Api(LOOKUP, **changes)
    decoded = api.decode(parts_for(api, 1, 2), reply)
    assert not any(isinstance(result, Response) for result in decoded.results.values())
    assert complaint in decoded.complaint
    assert "hush" not in decoded.complaint


@pytest.mark.parametrize("rows", [[], [None, {"id": 2, "error": "not found"}]])
def test_misses_are_no_cause_for_complaint(rows):
    decoded = users.decode(parts_for(users, 1, 2), {"users": rows})
    assert (decoded.results, decoded.complaint) == ({0: ASK_DIRECTLY, 1: ASK_DIRECTLY}, "")


def test_an_answer_has_no_header_that_describes_the_bulk_reply():
    stale = ["ETag", "Content-Length", "Last-Modified", "Link", "Content-Digest", "Set-Cookie"]
    headers = [*JSON, ("X-Version", "2"), *((name, "1") for name in stale)]
    decoded = users.decode(parts_for(users, 1), {"users": [{"id": 1}]}, 201, headers)
    assert decoded.results == {0: Response(200, headers[:2], b'{"id": 1}')}


def test_a_write_without_a_good_result_is_in_doubt_and_a_repeated_id_is_left_out():
    api = Api(CREATE, key="/name")
    parts = [api.post("/users", {"name": name}) for name in "abac"]
    assert json.loads(api.call(parts).body) == {"users": [{"name": name} for name in "abc"]}
    reply = {"users": [{"name": "a"}, {"name": "b", "error": "taken"}]}
    expected = [b'{"name": "a"}', Outcome.UNKNOWN, ASK_DIRECTLY, Outcome.UNKNOWN]
    assert api.results(parts, reply) == expected


def test_equal_writes_with_no_id_both_run_and_get_the_configured_status():
    api = Api(CREATE, status=201)
    parts = [api.post("/users", {"name": "a"}) for _ in range(2)]
    results = api.decode(parts, {"users": [1, 2]}).results.values()
    assert [(result.status, result.body) for result in results] == [(201, b"1"), (201, b"2")]


def test_read_decides_what_may_be_repeated_or_merged():
    counted = Api(LOOKUP, read=False).get("/users/7")
    assert (counted.is_read, counted.merge_key) == (False, None)
    planner = Api(CREATE, read=True).planner
    for headers, is_read in ([("Range", "x")], True), ([("X-HTTP-Method-Override", "PUT")], False):
        request = Request("POST", "/users", headers, b"{}")
        assert isinstance(planner.place(request), Direct)
        assert planner.unbatched(request).is_read is is_read


SEARCH = {"call": "POST /{index}/search", "bulk": "POST /multi", "into": "", "results": ""}
SEARCH |= {"item": {"index": "{index}", "q": "{body/q}"}, "key": "position"}


@pytest.mark.parametrize(
    ("changes", "sent"),
    [({"read": True}, "ab"), ({"read": True, "key": None}, "ab"), ({"read": False}, "aba")],
)
def test_a_variable_that_many_items_have_is_no_id(changes, sent):
    api = Api(SEARCH, **changes)
    parts = [api.post("/books/search", {"q": q}) for q in "aba"]
    assert json.loads(api.call(parts).body) == [{"index": "books", "q": q} for q in sent]
    assert api.results(parts, [{"for": q} for q in sent]) == [
        b'{"for": "%b"}' % q for q in (b"a", b"b", b"a")
    ]


def test_two_updates_of_one_record_do_not_share_a_call():
    api = Api(SEARCH, call="PATCH /{index}")
    parts = [plan(api.planner, "PATCH", "/7", JSON, b'{"q": %d}' % n) for n in (1, 2)]
    assert api.results(parts, ["done"]) == [b'"done"', ASK_DIRECTLY]


@pytest.mark.parametrize("failure", [{"status": 409}, {"code": "404 Not Found"}, {"ok": False}])
def test_a_failure_in_a_mixed_reply_does_not_pass_for_a_success(failure):
    api = Api({**CREATE, "atomic": False}, key=None)
    parts = [api.post("/users", {"name": name}) for name in "ab"]
    assert [*api.decode(parts, {"users": [failure, {"status": 201}]}, 207).results] == [1]
    assert [*api.decode(parts, {"users": [failure, {"status": 201}]}, 200).results] == [0, 1]


PRICES = {"call": "POST /shops/{shop}/price", "bulk": "POST /prices", "into": "", "results": ""}
PRICES |= {"item": {"shop": "{shop}", "of": "{body}"}, "read": True}


def test_a_variable_is_not_taken_for_an_id_that_is_in_the_body():
    api = Api(PRICES, key="/of/sku")
    parts = [api.post("/shops/1/price", {"sku": 2}), api.post("/shops/2/price", {"sku": 1})]
    results = [{"of": {"sku": 1}, "shop": 2}, {"of": {"sku": 2}, "shop": 1}]
    assert [json.loads(body)["shop"] for body in api.results(parts, results)] == [1, 2]


def test_where_both_a_variable_and_the_body_could_hold_the_id_they_must_agree():
    api = Api(PRICES, key="/sku")
    assert api.post("/shops/1/price", {"sku": 2}).reason is Reason.BODY
    assert isinstance(api.post("/shops/1/price", {"sku": 1}), Part)


@pytest.mark.parametrize("headers", [[], [("Coalescer-Bypass", "1")], [("Range", "bytes=1-")]])
def test_a_get_that_is_a_write_stays_one_when_it_goes_direct(headers):
    request = Request("GET", "/users/7", headers)
    assert not Api(LOOKUP, read=False).planner.unbatched(request).is_read


def test_only_a_credential_in_the_query_gets_a_rate_limit_of_its_own():
    def whose(query):
        return users.dialect.credential_of(Request("GET", f"/users?{query}"))

    assert whose("api_key=a&pageToken=1&key=1") == whose("token=2&api_key=a") != whose("api_key=b")


TRICKS = st.sampled_from(
    [*',&;=?#/\\"+. %[]{}', "..", "%2C", "%26", "%2F", "%22", "%00", "%252C", "&ids=", '","', "é"]
)
TEXT = st.lists(TRICKS | st.text("ab7", min_size=1), min_size=1, max_size=4).map("".join)
SEGMENTS = TEXT | TEXT.map(lambda text: quote(text, safe=""))
PLACES = {
    into: Api(LOOKUP, call="GET /{org}.x/{id}", bulk="POST /{org}/get?o={org}", into=into)
    for into in ("?ids", "?ids,", "/ids")
}


@pytest.mark.parametrize("into", PLACES)
@given(org=st.just("acme") | SEGMENTS, names=st.lists(SEGMENTS, max_size=8), market=SEGMENTS)
@example(org="..", names=["a"], market="de")
@example(org="a%26b", names=["%22,%22", "%26ids=", "a,b", "%252C"], market="de")
def test_no_id_adds_an_item_a_parameter_or_a_segment(into, org, names, market):
    api = PLACES[into]
    planned = {name: api.get(f"/{org}.x/{name}?market={market}") for name in [*names, "plain"]}
    parts = {name: part for name, part in planned.items() if isinstance(part, Part)}
    if not parts:
        return
    call = api.call([*parts.values()])
    url = urlsplit(call.uri)
    assert not url.fragment
    assert unquote(url.path).split("/") == ["", unquote(org), "get"]
    assert unquote(org) not in (".", "..")
    pairs = parse_qsl(url.query.replace(";", "&"), keep_blank_values=True)
    assert pairs[0] == ("o", unquote(org))
    assert [name for name, _ in pairs[1:] if name != "ids"] == ["market"]
    sent = [item for name, value in pairs if name == "ids" for item in value.split(",")]
    if call.body:
        ((member, items),) = json.loads(call.body, object_pairs_hook=list)
        assert (member, sent) == ("ids", [])
        sent = items
    assert sent == [*dict.fromkeys(map(unquote, parts))]


def test_an_unlisted_parameter_may_make_a_post_a_write():
    request = Request("POST", "/users?save=1", JSON, b"{}")
    planner = Api(CREATE, read=True).planner
    assert planner.plan(request).reason is Reason.QUERY
    assert not planner.unbatched(request).is_read


@pytest.mark.parametrize(("into", "own"), [("", [{"a": 1}]), ("/users", {"users": [{"a": 1}]})])
def test_a_callers_own_array_at_the_same_url_is_no_item(into, own):
    api = Api(CREATE, bulk=None, into=into)
    assert api.post("/users", own).reason is Reason.NESTED_BATCH
    assert isinstance(api.post("/users", {"users": 1}), Part)
    assert isinstance(Api(CREATE, into=into).post("/users", own), Part)


@pytest.mark.parametrize(
    ("separator", "org", "name"), [("-", "a-b", "c"), ("-", "a", "b-c"), ("::", "a:", "b")]
)
def test_a_variable_cannot_spell_another_callers_item(separator, org, name):
    api = Api(LOOKUP, call="GET /{org}/{id}", item=f"{{org}}{separator}{{id}}")
    assert api.get(f"/{org}/{name}").reason is Reason.PATH
    assert api.get("/a/b").content == f'"a{separator}b"'.encode()


@pytest.mark.parametrize(
    ("changes", "is_batched"), [({}, True), ({"key": None}, False), ({"read": False}, False)]
)
def test_an_id_that_a_server_may_round_is_sent_only_if_that_would_show(changes, is_batched):
    api = Api(LOOKUP, item="{id:int}", **changes)
    assert isinstance(api.get(f"/users/{2**53 + 1}"), Part) is is_batched
    assert isinstance(api.get(f"/users/{10**15 - 1}"), Part)


@pytest.mark.parametrize("body", [b'{"id":1,"id":2}', b'{"id":1,"ID":2}'])
def test_a_body_with_two_ids_goes_direct(body):
    assert Api(CREATE, key="/id").post("/users", body).reason is Reason.BODY
