import re
import socket
from pathlib import Path

import pytest

from coalescer.config import file
from coalescer.config.build import build
from coalescer.config.lint.advice import advise
from coalescer.config.routes import RouteTable
from coalescer.dialects.parts import Reason
from coalescer.messages import Request
from coalescer.proxy.planner import Planner

ROOT = Path(__file__).parents[4]
LOOKUP = {
    "call": "GET /api/users/{id}",
    "bulk": "POST /api/users/batchGet",
    "item": "{id}",
    "into": "/ids",
    "results": "/users",
    "key": "/id",
}


def config(dialect="graph", path="", top=None, **settings):
    target = {"dialect": dialect, "upstream": f"https://api.example{path}", **settings}
    return build({"targets": {"t": target}, **(top or {})})


def only(advice):
    (one,) = advice
    return one


@pytest.mark.parametrize("example", sorted(ROOT.glob("config/*.yaml")), ids=lambda path: path.name)
def test_the_examples_need_no_advice(example, monkeypatch):
    monkeypatch.setenv("BLOB_KEY", "a2V5")
    assert advise(file.read(example)) == []


@pytest.mark.parametrize(
    ("listen", "host", "loops"),
    [
        ("8080", "127.0.0.1", True),
        ("8080", "LOCALHOST.", True),
        ("8080", "graph.localhost", True),
        ("8080", "127.1", True),
        ("8080", "0.0.0.0", True),
        ("8080", "[::ffff:127.0.0.1]", True),
        ("localhost:8080", "127.0.0.1", True),
        ("[::1]:8080", "[0:0:0:0:0:0:0:1]", True),
        ("[::1]:8080", "localhost", True),
        ("0.0.0.0:8080", "127.0.0.2", True),
        ("0.0.0.0:8080", socket.gethostname(), True),
        ("[::]:8080", "127.0.0.1", True),
        ("192.0.2.1:8080", "192.0.2.1", True),
        ("8081", "127.0.0.1", False),
        ("8080", "127.0.0.2", False),
        ("8080", "[::1]", False),
        ("0.0.0.0:8080", "[::1]", False),
        ("0.0.0.0:8080", "db.internal", False),
    ],
)
def test_an_upstream_that_is_the_proxy_is_seen_in_any_spelling(listen, host, loops):
    upstream = f"http://{host}:8080"
    for settings, key in (
        (config(upstream=upstream, top={"listen": listen}), "`listen`"),
        (config(upstream=upstream, listen=listen), "`targets.t.listen`"),
        (config(upstream=upstream, top={"listen": "1", "admin": listen}), "`admin`"),
    ):
        found = [(each.target, each.setting, key in each.text) for each in advise(settings)]
        assert found == [("t", "upstream", True)] * loops


@pytest.mark.parametrize(
    ("first", "second", "fate"),
    [
        ("http://localhost:8080/b", "https://api.example", None),
        ("http://localhost:8080/b", "http://localhost:8080/a", "loop"),
        ("http://localhost:8080/a", "https://api.example", "loop"),
        ("http://localhost:8080/c", "https://api.example", "no route"),
    ],
)
def test_a_chain_of_targets_is_fine_if_it_gets_out(first, second, fate):
    targets = {
        "a": {"dialect": "graph", "upstream": first, "prefix": "/a"},
        "b": {"dialect": "graph", "upstream": second, "prefix": "/b"},
    }
    texts = [each.text for each in advise(build({"targets": targets})) if each.target == "a"]
    assert fate in only(texts) if fate else texts == []


@pytest.mark.parametrize(
    ("dialect", "path", "tail"),
    [
        ("graph", "/v1.0", "/v1.0"),
        ("graph", "/gateway/beta/", "/beta"),
        ("graph", "/v1.0/me", "/v1.0/me"),
        ("dataverse", "/api/data/v9.2", "/api/data/v9.2"),
        ("dataverse", "/org/api/data", "/api/data"),
        ("arm", "/subscriptions/1", "/subscriptions/1"),
        ("arangodb", "/_db/shop", "/_db/shop"),
        ("embeddings", "/openai/v1", "/v1"),
        ("json-rpc", "/v3/a-key", None),
        ("graph", "/gateway", None),
        ("arm", "/gateway", None),
        ("arangodb", "/gateway", None),
        ("odata", "/odata/v4", None),
        ("azure-blob", "/account", None),
    ],
)
def test_an_upstream_that_ends_in_what_callers_send(dialect, path, tail):
    advice = advise(config(dialect, path, prefix="/p"))
    if tail:
        assert f"must then send /p/..., and not /p{tail}/..." in only(advice).text
        assert advise(config(dialect, path, prefix=tail)) == []
    else:
        assert advice == []


@pytest.mark.parametrize(
    ("settings", "rule", "mend", "sent"),
    [
        ({}, "POST /me/sendMail", "POST */me/sendMail", "POST /v1.0/me/sendMail"),
        ({}, "/users/*", "*/users/*", "GET /beta/users/1"),
        ({}, "GET /v1.0/users/{id}/photo", "GET /v1.0/users/*/photo", "GET /v1.0/users/1/photo"),
        ({}, "/v1.0/users?$top=*", "/v1.0/users", "GET /v1.0/users?$top=9"),
        ({}, "/v1/me", "*/me", "GET /v1.0/me"),
        ({"dialect": "azure-blob"}, "/logs", "/logs/*", "DELETE /logs/a.txt"),
        ({"prefix": "/g"}, "/g/v1.0/me", "/v1.0/me", "GET /g/v1.0/me"),
        ({"prefix": "/g"}, "/g/me", "*/me", "GET /g/v1.0/me"),
        ({"prefix": "/g", "path": "/gw"}, "/g/v1.0/me", "/gw/v1.0/me", "GET /g/v1.0/me"),
        ({"path": "/gw"}, "/v1.0/me", "*/v1.0/me", "GET /v1.0/me"),
        ({"dialect": "dataverse"}, "/accounts*", "*/accounts*", "GET /api/data/v9.2/accounts"),
        ({"dialect": "arm", "prefix": "/arm"}, "/arm/tenants", "/tenants", "GET /arm/tenants"),
        ({"dialect": "odata", "service_root": "/shop"}, "/Books", "*/Books", "GET /shop/Books"),
        ({"dialect": "odata", "path": "/shop"}, "/Books", "*/Books", "GET /Books"),
    ],
)
def test_a_rule_that_cannot_match_is_shown_a_mend_that_does(settings, rule, mend, sent):
    def is_excluded(each):
        method, path = sent.split()
        target, path = RouteTable(config(**settings, exclude=[each]).targets.values()).route(
            "", path
        )
        verdict = Planner(target).place(Request(method, path))
        return getattr(verdict, "reason", None) is Reason.EXCLUDED

    advice = only(advise(config(**settings, exclude=["*/fine", rule])))
    assert advice.setting == "exclude[1]"
    assert re.search(r'Try "(.*)"', advice.text)[1] == mend
    assert (is_excluded(rule), is_excluded(mend)) == (False, True)
    assert advise(config(**settings, exclude=[mend])) == []


@pytest.mark.parametrize(
    ("settings", "rules"),
    [
        ({}, ["*", "POST /*", "/*/me", "/v1*", "/b*/me", "/V1.0/Me", "/BETA/*", "/v1%2E0/me"]),
        ({"prefix": "/v1.0", "path": "/v1.0"}, ["/v1.0/me"]),
        ({"path": "/Gateway"}, ["/gate*", "/gateway/v1.0/me"]),
        ({"dialect": "dataverse"}, ["/api/*", "/api/data/v9.*/x", "/api/data/v9.1/accounts"]),
        ({"dialect": "arangodb"}, ["/_db/*", "/_db/shop/*", "/_db/s*", "/_api/document/*"]),
        ({"dialect": "azure-blob"}, ["PUT /logs/*", "DELETE /lo*", "/logs/a.txt"]),
        ({"dialect": "embeddings"}, ["/openai/*", "/v1/emb*", "POST /embeddings"]),
        ({"dialect": "json-rpc"}, ["/", "/admin*"]),
        ({"dialect": "bulk", "endpoints": [LOOKUP]}, ["/api/*", "/api/users/7", "/api/users/a*"]),
        ({"dialect": "bulk", "endpoints": [LOOKUP], "path": "/gw"}, ["/gw/api/*"]),
        ({"dialect": "arm"}, ["/subscriptions/*", "/providers/x"]),
        (
            {"dialect": "odata", "service_root": "/shop/OData/v4", "prefix": "/shop"},
            ["/shop/*", "/shop/odata/v4/books"],
        ),
    ],
)
def test_rules_that_can_match_are_left_alone(settings, rules):
    assert advise(config(**settings, exclude=rules)) == []


@pytest.mark.parametrize(
    ("settings", "setting", "expected"),
    [
        ({"dialect": "odata"}, "service_root", "`service_root: /odata/v4/shop`"),
        ({"dialect": "odata", "path": "/gw", "service_root": "/a"}, "service_root", ": /gw/a`"),
        ({"dialect": "odata", "path": "/shop/$metadata"}, "upstream", "Take /$metadata off"),
        ({"dialect": "embeddings", "path": "/v1/embeddings"}, "upstream", "URL of one call"),
        (
            {"dialect": "bulk", "endpoints": [LOOKUP], "exclude": "/users/7"},
            "exclude[0]",
            "*/users",
        ),
        (
            {"dialect": "bulk", "endpoints": [{**LOOKUP, "results": "/a, /b"}]},
            "endpoints[0].results",
            "`results: [/a, /b]`",
        ),
        ({"upstream": "http://api.example:443"}, "upstream", "Start it with https://"),
        ({"proxy": "http://localhost:8080"}, "proxy", "own `listen`"),
        ({"exclude": ["PSOT /v1.0/me"]}, "exclude[0]", "batches only DELETE, GET"),
        ({"part_headers": ["X-Api-Key"]}, "part_headers[0]", "is a credential"),
        ({"window": {"max_requests": "1"}}, "window.max_requests", "batches nothing"),
        ({"window": {"mode": "observe"}, "verify_reads": "1%"}, "verify_reads", "`observe`"),
        ({"rate_limit_scope": "target"}, "rate_limit_scope", "`rate_limit: 20/1s`"),
        ({"upstream": "http://api.example", "ca_file": "a.pem"}, "ca_file", "https://"),
        ({"public_url": "https://a.example", "rewrite_links": "no"}, "public_url", "no effect"),
        ({"max_reply": "1GB"}, "max_reply", "`limits.max_reply_bytes`, which is 200MB"),
        ({"max_body": "1GB"}, "max_body", "`max_buffered_bytes`"),
        ({"top": {"admin": "0.0.0.0:8080"}}, "listen", "overlaps `admin`"),
        ({"top": {"forward": {"ca_dir": "ca", "listen": "[::]:1"}}}, "forward.tunnel", "refused"),
    ],
)
def test_a_setting_that_cannot_do_what_it_seems_to(settings, setting, expected):
    advice = only(advise(config(**settings)))
    assert advice.setting == setting
    assert expected in advice.text


def test_a_service_at_the_root_can_say_so():
    assert advise(config("odata", service_root="/")) == []


@pytest.mark.parametrize(
    ("changes", "is_warned"),
    [
        ({}, True),
        ({"read": "false"}, True),
        ({"key": "position"}, False),
        ({"key": "/id"}, False),
    ],
)
def test_a_lookup_or_a_write_with_no_key_is_warned_of(changes, is_warned):
    advice = advise(config("bulk", endpoints=[{**LOOKUP, "key": None, **changes}]))
    assert [each.setting for each in advice] == ["endpoints[0].key"] * is_warned
    assert all("`key: position`" in each.text for each in advice)


@pytest.mark.parametrize(
    ("changes", "is_warned"), [({}, True), ({"key": "position"}, False), ({"read": "true"}, False)]
)
def test_a_join_with_no_key_is_warned_of_if_it_is_a_write(changes, is_warned):
    join = {"call": "POST /rows", "join": "/rows", "results": "/rows", **changes}
    assert len(advise(config("bulk", endpoints=[join]))) == is_warned
