"""A newcomer's likely mistakes at the command line, and what each is answered with."""

import json

import pytest
import yaml
from click.testing import CliRunner

from coalescer.cli import main
from coalescer.config import starters
from coalescer.dialects import DIALECTS

JSON = ("-H", "Content-Type: application/json")
CLASSIFY = {
    "call": "POST /classify",
    "bulk": "POST /classify/batch",
    "item": "{body}",
    "into": "/texts",
    "results": "/results",
    "key": "position",
    "read": True,
}
LOOKUP = {"call": "GET /users/{id}", "item": "{id}", "results": "/users", "key": "/id"}
GRAPH = {"dialect": "graph", "upstream": "https://graph.example"}


def run(*words, env=None):
    return CliRunner().invoke(main, words, env=env, catch_exceptions=False)


def bulk(*endpoints):
    return {"dialect": "bulk", "upstream": "https://api.example", "endpoints": [*endpoints]}


@pytest.fixture
def save(tmp_path):
    def write(**targets):
        (tmp_path / "c.yaml").write_text(yaml.safe_dump({"targets": targets}, sort_keys=False))
        return str(tmp_path / "c.yaml")

    return write


def bulk_call(result):
    assert result.exit_code == 0, result.output
    return [line.strip() for line in result.stdout.partition("bulk call")[2].splitlines()]


def test_explain_takes_its_file_as_check_does(save):
    path, request = save(api=bulk(CLASSIFY)), ("POST", "/classify", *JSON, "-d", "{}")
    bare = run("explain", path, *request)
    assert "verdict   batched" in bare.stdout
    assert bare.stdout == run("explain", "--config", path, *request).stdout


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("explain c.yaml /classify", "expected a method and then a URL"),
        ("explain POST /classify c.yaml", "expected a method and then a URL"),
        ("explain c.yaml d.yaml POST /classify", "extra argument (d.yaml)"),
        ("explain c.yaml --config c.yaml POST /classify", "give the file once"),
        ("run c.yaml --", "give the command to run after --"),
        ("check c.yaml d.yaml", "extra argument (d.yaml)"),
    ],
)
def test_a_word_that_is_missing_or_out_of_place(words, expected):
    result = run(*words.split())
    assert result.exit_code == 2
    assert expected in result.stderr


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("c.yaml -- app -- x", "c.yaml: cannot be read"),
        ("c.yaml --observe -- app", "c.yaml: cannot be read"),
        ("--verify c.yaml -- app", "c.yaml: cannot be read"),
        ("--config=c.yaml npm -- x", "c.yaml: cannot be read"),
        ("--dialect=none --upstream=http://a npm -- x", "--dialect: expected"),
        ("python app.py", "give either --config alone"),
    ],
)
def test_run_takes_a_bare_file_only_where_it_cannot_be_the_command(words, expected):
    assert expected in run("run", *words.split()).stderr


@pytest.mark.parametrize(
    ("target", "path", "body"),
    [
        (bulk(CLASSIFY), "/classify", {"text": "a"}),
        (GRAPH, "/v1.0/users", {"name": "a"}),
        (GRAPH | {"dialect": "embeddings"}, "/v1/embeddings", {"input": "a"}),
        (GRAPH | {"dialect": "json-rpc"}, "/", {"jsonrpc": "2.0", "id": 1, "method": "a"}),
    ],
)
def test_a_json_body_needs_its_content_type(save, target, path, body):
    words = ("explain", save(api=target), "POST", path, "-d", json.dumps(body))
    bare, wrong = run(*words).stdout, run(*words, "-H", "Content-Type: text/plain").stdout
    assert "add the header -H 'Content-Type: application/json'" in bare
    assert "use the header -H 'Content-Type: application/json'" in wrong
    assert "none would change this" not in bare + wrong
    assert "verdict   batched" in run(*words, *JSON).stdout


def test_the_header_is_not_advised_for_a_body_that_is_no_json(save):
    words = ("POST", "/classify", "-d", "a,b", "-H", "Content-Type: text/csv")
    assert "hint" not in run("explain", save(api=bulk(CLASSIFY)), *words).stdout


def test_a_forgotten_body(save):
    output = run("explain", save(api=bulk(CLASSIFY)), "POST", "/classify").stdout
    assert "hint      give the request's body, as in -d" in output


def test_explain_names_the_nearest_call(save):
    output = run("explain", save(api=bulk(CLASSIFY)), "POST", "/classify/").stdout
    assert "the nearest is `POST /classify`, which has no slash at its end" in output


def test_explain_names_the_nearest_model(save):
    path = save(api=GRAPH | {"dialect": "open-inference", "models": ["forest", "ranker-*"]})
    near = run("explain", path, "POST", "/v2/models/Forrest/infer").stdout
    assert "its model is not listed; the nearest is `forest`" in near
    assert "nearest" not in run("explain", path, "POST", "/v2/models/llama/infer").stdout


@pytest.mark.parametrize(
    "second", [GRAPH | {"upstream": "https://other.example"}, GRAPH | {"dialect": "json-rpc"}]
)
def test_targets_with_no_routes_are_valid_for_run_alone(save, second):
    path = save(one=GRAPH, two=second)
    checked, served = run("check", path), run("serve", path)
    assert (checked.exit_code, served.exit_code) == (0, 1)
    (warning,) = checked.stderr.splitlines()
    assert "`one` and `two` have no routes. That is valid for `coalescer run`" in warning
    assert "`coalescer serve` needs routes" in warning
    assert "forward" not in yaml.safe_load(checked.stdout)
    assert "give one a `prefix`" in served.stderr


@pytest.mark.parametrize(
    "targets",
    [
        {"one": GRAPH, "two": GRAPH},
        {"one": GRAPH | {"prefix": "/a"}, "two": bulk(CLASSIFY) | {"prefix": "/a"}},
    ],
)
def test_a_target_that_another_hides_is_still_an_error(save, targets):
    result = run("check", save(**targets))
    assert result.exit_code == 1
    assert "has the same route as 'one'" in result.stderr


def test_explain_finds_a_target_that_has_no_route(save):
    path = save(graph=GRAPH, api=bulk(CLASSIFY))
    for url in ("https://api.example/classify", "/classify"):
        output = run("explain", path, "POST", url, *JSON, "-d", "{}").stdout
        assert output.startswith("target    api")
        assert "`coalescer serve` needs routes" in output
        assert "verdict   batched" in output
    assert "give the whole URL" in run("explain", path, "GET", "/other").stderr


@pytest.mark.parametrize(
    ("product", "dialect"),
    [
        ("openai", "embeddings"),
        ("Azure_OpenAI", "embeddings"),
        ("llama.cpp", "embeddings"),
        ("kserve", "bulk"),
        ("kserve", "open-inference"),
        ("triton", "open-inference"),
        ("seldon", "open-inference"),
        ("mlflow", "bulk"),
        ("pouchdb", "bulk"),
        ("etherium", "json-rpc"),
        ("dynamics365", "dataverse"),
        ("sap", "odata"),
        ("azure", "arm"),
        ("azure", "azure-blob"),
    ],
)
def test_a_product_s_name_leads_to_its_dialect(save, product, dialect):
    by_flag = run("check", "--dialect", product, "--upstream", "https://api.example")
    for result in (by_flag, run("check", save(api=GRAPH | {"dialect": product}))):
        assert result.exit_code == 1
        hint = result.stderr.partition("Did you mean")[2]
        assert repr(dialect) in hint
        assert "`coalescer init " in hint


def test_init_knows_products_too():
    assert "Did you mean 'embeddings'?" in run("init", "openai").stderr


def test_every_example_names_dialects_that_exist():
    for starter in starters.load().values():
        assert starter.dialects
        assert {*starter.dialects} <= {*DIALECTS}


def test_explain_shows_the_bulk_call(save):
    path = save(api=bulk(CLASSIFY, LOOKUP | {"bulk": "GET /users?full=true", "into": "?key,"}))
    assert bulk_call(run("explain", path, "POST", "/classify", *JSON, "-d", '{"text":"a"}')) == [
        "POST https://api.example/classify/batch",
        "content-type: application/json",
        '{"texts":[{"text":"a"}]}',
    ]
    lookup = run("explain", path, "GET", "/users/7")
    assert bulk_call(lookup) == ["GET https://api.example/users?full=true&key=7"]


def test_the_bulk_call_holds_no_secret(save):
    endpoint = CLASSIFY | {
        "bulk": "POST /${TENANT}/batch?t=${TENANT}&api_key=hush-1&v=2",
        "item": {"input": "{body}", "licence": "${LICENCE}", "apiKey": "hush-2"},
        "query": ["q"],
    }
    body = '{"text": "say \\"token\\": 1", "user": {"password": "hush-3\\"hush"}}'
    headers = ("-H", "Authorization: Bearer hush-4", "-H", "X-Own: hush-5", *JSON)
    words = ("explain", save(api=bulk(endpoint)), "POST", "/classify?q=hush-6", "-d", body)
    result = run(*words, *headers, env={"TENANT": "hush-7", "LICENCE": 'hush-8"é'})
    assert "hush" not in result.output
    url, *_, shown = bulk_call(result)
    assert url == "POST https://api.example/***/batch?t=***&api_key=***&v=2&q=***"
    sent = {"text": 'say "token": 1', "user": {"password": "***"}}
    assert json.loads(shown) == {"texts": [{"input": sent, "licence": "***", "apiKey": "***"}]}


@pytest.mark.parametrize("value", [["hush"], 8675309, {"user": "u", "token": "hush", "k": "hush"}])
def test_a_secret_member_is_masked_whatever_it_holds(save, value):
    body = json.dumps({"credentials": value, "text": "a"})
    result = run("explain", save(api=bulk(CLASSIFY)), "POST", "/classify", *JSON, "-d", body)
    assert json.loads(bulk_call(result)[-1]) == {"texts": [{"credentials": "***", "text": "a"}]}


@pytest.mark.parametrize(
    "changes",
    [
        {"bulk": "POST /users/batch", "body": {"key": "{k}"}, "into": "/ids"},
        {"bulk": "GET /{k}/users", "into": "?ids,"},
    ],
)
def test_a_secret_is_masked_wherever_the_template_puts_it(save, changes):
    path = save(api=bulk(LOOKUP | {"call": "GET /users/{id}?api_key={k}"} | changes))
    result = run("explain", path, "GET", "/users/7?api_key=hush%3D1")
    assert "***" in "".join(bulk_call(result)) and "hush" not in result.output


def test_the_template_s_own_parameters_are_shown(save):
    endpoint = {"call": "GET /users/{id}?v=2", "bulk": "GET /users?v=2", "into": "?ids,"}
    result = run("explain", save(api=bulk(LOOKUP | endpoint)), "GET", "/users/7?v=2")
    assert bulk_call(result) == ["GET https://api.example/users?v=2&ids=7"]


def test_a_whole_call_from_the_environment_is_masked(save):
    path = save(api=bulk(LOOKUP | {"bulk": "${BULK}", "into": "?ids"}))
    result = run("explain", path, "GET", "/users/7", env={"BULK": "GET /hush/users?a=hush"})
    assert bulk_call(result) == ["GET https://api.example***&ids=7"]
    assert "hush" not in result.output


def test_a_long_body_is_cut_and_stays_plain_text(save):
    body = json.dumps({"text": "\x9b" + "a" * 3000}, ensure_ascii=False)
    result = run("explain", save(api=bulk(CLASSIFY)), "POST", "/classify", *JSON, "-d", body)
    *_, shown, rest = bulk_call(result)
    assert shown.startswith('{"texts":[{"text": "\\x9baaa')
    assert rest == "... and 1,025 more characters"


@pytest.mark.parametrize(
    ("changes", "is_hinted"),
    [
        ({}, True),
        ({"read": True}, False),
        ({"read": False}, False),
        ({"atomic": True}, False),
        ({"status": 201}, False),
    ],
)
def test_explain_names_read_unless_the_config_has_decided(save, changes, is_hinted):
    path = save(api=bulk(CLASSIFY | {"read": None} | changes))
    output = run("explain", path, "POST", "/classify", *JSON, "-d", "{}").stdout
    assert ("`read: true`" in output) == is_hinted
    assert run("check", path).stderr == ""


def test_verifying_json_rpc_needs_reads(save):
    target = GRAPH | {"dialect": "json-rpc", "verify_reads": "1%"}
    assert "targets.api.reads: It is not set" in run("check", save(api=target)).stderr
    assert run("check", save(api=target | {"reads": ["eth_call"]})).stderr == ""
