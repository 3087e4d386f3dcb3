"""Which cookies make a caller a credential of its own."""

import pytest

from coalescer.messages import Request
from tests.unit.dialects.kit import planner_for

BULK = {"endpoints": [{"call": "POST /a", "join": "/in", "results": "/out"}]}


def credential(dialect, uri, cookie, **settings):
    request = Request("POST", uri, [("Cookie", cookie)])
    return planner_for(dialect, **settings).dialect.credential_of(request)


@pytest.mark.parametrize("name", ["AWSALB", "__cf_bm", "SERVERID", "XSRF-TOKEN", "unheard_of"])
@pytest.mark.parametrize("beside", ["", "JSESSIONID=1; "])
def test_a_cookie_that_is_no_sign_in_changes_nothing(name, beside):
    one, two = (credential("odata", "/A", f"{beside}{name}={n}") for n in (1, 2))
    assert one == two


@pytest.mark.parametrize(
    "name", ["B1SESSION", "FedAuth", "connect.sid", ".AspNetCore.Cookies", "MYSAPSSO2", "token"]
)
def test_sign_ins_are_told_apart(name):
    assert credential("odata", "/A", f"{name}=1") != credential("odata", "/A", f"{name}=2")


@pytest.mark.parametrize(
    ("dialect", "uri", "settings"),
    [
        ("bulk", "/a?api_key={}", BULK),
        ("embeddings", "/v1/embeddings?api_key={}", {}),
        ("open-inference", "/v2/models/m/infer?api_key={}", {"models": ["m"]}),
        ("json-rpc", "/?api_key={}", {}),
        ("json-rpc", "/v3/0123456789abcdef0123456789abcde{}", {}),
    ],
)
def test_a_key_outranks_even_a_session_that_is_renewed_with_each_answer(dialect, uri, settings):
    same, renewed, other = (
        credential(dialect, uri.format(key), f"session={n}", **settings)
        for key, n in [("a", 1), ("a", 2), ("b", 1)]
    )
    assert same == renewed != other
