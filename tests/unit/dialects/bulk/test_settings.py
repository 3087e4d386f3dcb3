"""A wrong endpoint is an error that names its key and shows the form."""

import pytest
import yaml
from click.testing import CliRunner

from coalescer.cli import main
from coalescer.config import file
from coalescer.errors import ConfigError
from tests.emulators.bulk_workload import CREATE, LOOKUP, PREDICT
from tests.real.launch import ROOT


@pytest.fixture
def write(tmp_path):
    def write(endpoints):
        target = {"dialect": "bulk", "upstream": "http://api.example", "endpoints": endpoints}
        path = tmp_path / "coalescer.yaml"
        path.write_text(yaml.safe_dump({"targets": {"api": target}}))
        return path

    return write


def error_in(path):
    with pytest.raises(ConfigError) as caught:
        file.read(path)
    return str(caught.value).partition("targets.api.")[2]


@pytest.mark.parametrize(
    ("base", "changes", "key", "said"),
    [
        (LOOKUP, {"call": None}, "call", "'GET /users/{id}'"),
        (LOOKUP, {"call": "/users/{id}"}, "call", "METHOD /PATH"),
        (LOOKUP, {"call": "HEAD /users/{id}"}, "call", "one of GET, POST"),
        (LOOKUP, {"call": "GET /users/{a}-{id}"}, "call", "at most one {variable}"),
        (LOOKUP, {"call": "GET /users/{id"}, "call", "METHOD /PATH"),
        (LOOKUP, {"call": "GET /{id}/{id}"}, "call", "{id} is taken"),
        (LOOKUP, {"call": "GET /{tenant}/{id}"}, "call", "never see {tenant}"),
        (LOOKUP, {"bulk": "POST /a/../b"}, "bulk", "METHOD /PATH"),
        (LOOKUP, {"bulk": "POST /{org}/get"}, "bulk", "unknown variable {org}; expected one of"),
        (PREDICT, {"bulk": "POST /{model}/{model}"}, "bulk", "at most once"),
        (LOOKUP, {"bulk": None}, "bulk", "'POST /users/batchGet'"),
        (LOOKUP, {"item": None}, "item", 'missing; expected a JSON template such as "{id}"'),
        (LOOKUP, {"item": "{name}"}, "item", "unknown variable {name}; expected one of {id}"),
        (LOOKUP, {"item": "{result}"}, "item", "unknown variable {result}"),
        (LOOKUP, {"item": {"id": "{id:float}"}}, "item.id", '"{name:int}"'),
        (LOOKUP, {"item": {"id": None}}, "item", 'write "{id}", in quotes'),
        (LOOKUP, {"item": {"{id}": "a"}}, "item", "not its name"),
        (LOOKUP, {"call": "GET /{a}/{b}", "item": "{a}{b}"}, "item", "a separator between"),
        (LOOKUP, {"item": "id"}, "item", "the same for every caller"),
        (LOOKUP, {"item": ["{id}", "{body}"]}, "item", "a GET has no {body}"),
        (LOOKUP, {"item": {"id": "{id}"}, "into": "?ids"}, "item", "takes text"),
        (LOOKUP, {"into": None}, "into", "or `join`"),
        (LOOKUP, {"into": "ids"}, "into", 'such as /ids, "" for a bare array'),
        (LOOKUP, {"into": "?a&b"}, "into", '"?ids,"'),
        (LOOKUP, {"bulk": "GET /users"}, "into", "a GET has no body"),
        (LOOKUP, {"bulk": "GET /users?ids=1", "into": "?ids"}, "into", "does not have already"),
        (LOOKUP, {"into": "?market"}, "query", "not 'market'"),
        (LOOKUP, {"results": None}, "results", "missing; expected a JSON pointer"),
        (LOOKUP, {"results": "users"}, "results", "a JSON pointer such as /users"),
        (LOOKUP, {"key": "/a~2"}, "key", "a JSON pointer"),
        (LOOKUP, {"call": "GET /{a}/{b}", "item": ["{a}", "{b}"]}, "key", "several variables"),
        (LOOKUP, {"ok": "/found"}, "ok", "{/found: true}"),
        (LOOKUP, {"ok": {"found": True}}, "ok", "a JSON pointer"),
        (LOOKUP, {"ok": {"/found": [1]}}, "ok./found", "true, false or null"),
        (LOOKUP, {"reply": "{results}"}, "reply", "one of {id}, {result}"),
        (LOOKUP, {"reply": "{result/~}"}, "reply", "{result/doc}"),
        (LOOKUP, {"max_items": 0}, "max_items", "1 or more"),
        (LOOKUP, {"result": "/a"}, "result", "Did you mean 'results'?"),
        (CREATE, {"item": "{body.user}"}, "item", '"{body/member}"'),
        (CREATE, {"item": "{body/~}"}, "item", '"{body/doc}"'),
        (CREATE, {"item": {"body/text": None}}, "item", 'write "{body/text}", in quotes'),
        (CREATE, {"item": "{text}"}, "item", "as in {body/text}"),
        (CREATE, {"body": {"a:1": None, "b:2": None}}, "body", "a space after each colon"),
        (CREATE, {"body": "validation"}, "body", "such as {validation: normal}"),
        (CREATE, {"body": {"users": "{body}"}}, "body", "where `into: /users` puts the items"),
        (CREATE, {"body": {"a": 1}, "into": "/a/b"}, "body", "where `into: /a/b` puts the items"),
        (CREATE, {"body": {"a": 1}, "into": ""}, "body", "`into: /requests`"),
        (CREATE, {"body": {"a": "{result}"}}, "body", "unknown variable {result}"),
        (LOOKUP, {"body": {"a": 1}, "into": "?ids"}, "body", "`into: /requests`"),
        (LOOKUP, {"body": {"a": "{id}"}}, "body", "without the item's variable"),
        (LOOKUP, {"body": {"a": "{body/a}"}}, "body", "a GET has no {body}"),
        (LOOKUP, {"item": "{id:list}"}, "item", "only `body` can"),
        (LOOKUP, {"into": "?ids||"}, "into", "any of | ; :"),
        (LOOKUP, {"reply": {"{name}": "{result}"}}, "reply", "unknown variable {name}"),
        (LOOKUP, {"key": "names"}, "key", "`name` for results in an object"),
        (LOOKUP, {"call": "GET /{a}/{b}", "item": ["{a}", "{b}"], "key": "name"}, "key", "one id"),
        (LOOKUP, {"single": "list"}, "single", "needs `join`"),
        (LOOKUP, {"results": ["/a", "/b"]}, "results", "a list needs `join`"),
        *(
            (CREATE, {"status": wrong}, "status", '"{result/status}", in quotes')
            for wrong in ("/status", "{status}", "{body/status}", {"result/status": None})
        ),
        (PREDICT, {"status": "{result/status}"}, "status", "200 to 204"),
        (PREDICT, {"body": {"a": 1}}, "body", "cannot be used with `join`"),
        (PREDICT, {"single": True}, "single", "one of list, bare"),
        (PREDICT, {"results": []}, "results", "[/ids, /distances]"),
        (PREDICT, {"results": "[/a, /b]"}, "results", "[/ids, /distances]"),
        (PREDICT, {"results": ["/a", "b"]}, "results[1]", "a JSON pointer"),
        (PREDICT, {"results": ["/a", "/a"]}, "results", "separate arrays"),
        (PREDICT, {"results": ["/a/b", "/a"]}, "results", "separate arrays"),
        (PREDICT, {"results": ["/a", "/b"], "shared": "/b"}, "shared", "beside the results"),
        (CREATE, {"status": 404}, "status", "200 to 204"),
        (PREDICT, {"into": "/ids"}, "into", "cannot be used with `join`"),
        (PREDICT, {"key": "/id"}, "key", "cannot be used with `join`"),
        (PREDICT, {"join": "instances"}, "join[0]", "a JSON pointer"),
        (PREDICT, {"call": "GET /predict"}, "call", "a GET has no body"),
        (PREDICT, {"shape": "numbers"}, "shape", "exact, any-number, any"),
    ],
)
def test_a_wrong_endpoint(write, base, changes, key, said):
    error = error_in(write([{**base, **changes}]))
    assert error.startswith(f"endpoints[0].{key}: ")
    assert said in error


@pytest.mark.parametrize("endpoints", [None, [], LOOKUP, "GET /users"])
def test_endpoints_are_a_list(write, endpoints):
    assert "expected a list of endpoints" in error_in(write(endpoints))


@pytest.mark.parametrize(
    ("one", "other", "can_both_match"),
    [
        ("GET /users/{id}", "GET /users/{id}", True),
        ("GET /users/{id}", "GET /{id}/all", True),
        ("GET /users/{id}", "GET /users/{id}.json", True),
        ("GET /users/a{id}", "GET /users/{id}b", True),
        ("GET /users/{id}", "GET /users/{id}?market=de", True),
        ("GET /users/{id}", "GET /users/{id}?full=1", False),
        ("GET /u/{id}?full=0", "GET /u/{id}?full=1", False),
        ("GET /users/{id}", "DELETE /users/{id}", False),
        ("GET /users/{id}", "GET /users/{id}/photo", False),
        ("GET /users/{id}.xml", "GET /users/{id}.json", False),
    ],
)
def test_no_request_may_match_two_endpoints(write, one, other, can_both_match):
    path = write([{**LOOKUP, "call": one}, {**LOOKUP, "call": other, "query": []}])
    if can_both_match:
        assert error_in(path).startswith("endpoints[1].call: a request can match both")
    else:
        assert len(file.read(path).targets["api"].options.endpoints) == 2


@pytest.mark.parametrize(
    "name",
    [
        *("kserve", "mlflow", "lookup", "couchdb", "chroma", "hubspot", "ollama"),
        *("text-embeddings-inference", "wikidata", "wordpress"),
    ],
)
def test_check_prints_an_example_so_that_it_reads_the_same(name, tmp_path):
    example, printed = ROOT / "config" / f"{name}.yaml", tmp_path / "printed.yaml"
    printed.write_text(CliRunner().invoke(main, ["check", str(example)]).output)
    (before,), (after,) = (file.read(path).targets.values() for path in (example, printed))
    assert before.options == after.options


def test_check_prints_nothing_from_the_environment(write):
    path = write([{**LOOKUP, "bulk": "POST /get?key=${KEY}", "item": ["{id}", "${KEY}"]}])
    result = CliRunner().invoke(main, ["check", str(path)], env={"KEY": "hush"})
    assert result.exit_code == 0
    assert "hush" not in result.output


def test_a_constant_in_quotes_stays_a_string(write):
    path = write([{**LOOKUP, "item": ["{id}", 2, "2", True, "true", 1.5]}])
    path.write_text(CliRunner().invoke(main, ["check", str(path)]).output)
    (endpoint,) = file.read(path).targets["api"].options.endpoints
    assert endpoint.item.fill({"id": "a"}, []) == b'["a",2,"2",true,"true",1.5]'


def test_explain_shows_the_bulk_calls_method():
    arguments = ["explain", "--config", str(ROOT / "config/lookup.yaml"), "GET", "/users/7"]
    assert "lane      GET /users\n" in CliRunner().invoke(main, arguments).output
