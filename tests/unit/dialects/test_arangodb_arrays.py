"""The rules of ArangoDB's array calls."""

import json

import pytest

from coalescer.dialects.parts import ASK_DIRECTLY, Reason
from coalescer.errors import Outcome
from coalescer.messages import Response
from tests.unit.dialects.kit import ARRAY_KITS, plan, planner_for

DOCUMENTS = "/_db/shop/_api/document/items"
ARANGO = planner_for("arangodb", batch_api="arrays")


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
