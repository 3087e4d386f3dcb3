import pytest
import yaml
from click.testing import CliRunner

from coalescer.cli import main

CONFIG = """
targets:
  graph:
    dialect: graph
    upstream: https://graph.example
    prefix: /graph
    exclude: [POST /v1.0/*/sendMail]
    max_body: 1KB
  crm: {dialect: dataverse, upstream: "https://crm.example", host: crm.localhost}
  blobs: {dialect: azure-blob, upstream: "https://a.blob.example", listen: 8081}
"""
JSON = ("-H", "Content-Type: application/json")
VERSION = ("-H", "x-ms-version: 2024-05-04")


@pytest.fixture
def explain(tmp_path):
    path = tmp_path / "proxy.yaml"
    path.write_text(CONFIG)
    command = ["explain", "--config", str(path)]
    return lambda *words: CliRunner().invoke(main, [*command, *words], catch_exceptions=False)


def test_a_lane_is_shown_with_its_credentials_masked(explain):
    def lane_of(token, user):
        headers = ("-H", f"Authorization: Bearer {token}", "-H", "X-Key: hush")
        return explain("get", f"http://127.0.0.1:8080/graph/v1.0/users/{user}", *headers).output

    output = lane_of("hush-1", "a")
    assert "verdict   batched" in output
    assert "POST /v1.0/$batch" in output
    assert "x-key: ***  (unknown; list it under part_headers" in output
    assert "hush" not in output
    assert output == lane_of("hush-1", "b")
    assert output != lane_of("hush-2", "a")


def test_a_sas_is_masked(explain):
    url = "http://localhost:8081/box/a?sv=2024-05-04&sr=c&sp=d&sig=hush"
    output = explain("DELETE", url).output
    assert "POST /box?restype=container&comp=batch&sig=***" in output
    assert "hush" not in output


@pytest.mark.parametrize(
    ("words", "reason", "setting"),
    [
        (("POST", "/graph/v1.0/me/sendMail"), "excluded", "targets.graph.exclude"),
        (("GET", "/graph/v1.0/me/photo/$value"), "raw_content", "none would change this"),
        (("POST", "/graph/v1.0/users", *JSON, "-d", "{"), "body", "none would change this"),
        (("POST", "/graph/v1.0/users", *JSON, "-d", "x" * 1001), "too_large", "graph.max_body"),
        (("GET", "http://crm.localhost:8080/api/search/x"), "path", "none would change this"),
        (
            ("DELETE", "http://localhost:8081/b/a", *VERSION, "-H", "Authorization: SharedKey a:b"),
            "credential",
            "targets.blobs.account_key",
        ),
    ],
)
def test_a_direct_request_gets_its_reason_and_the_setting(explain, words, reason, setting):
    output = explain(*words).output
    assert f"direct; reason={reason}\n" in output
    assert output.rstrip().endswith(setting)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (("GET", "/nowhere"), "would answer 404"),
        (("GET", "graph/v1.0/me"), "must be a path or an http(s) URL"),
        (("GET", "/graph/v1.0/me", "-H", "Coalescer-Group: g"), "would answer 400"),
        (("GET", "/graph/v1.0/me", "-H", "Bearer hush"), "header 1 is not of the form"),
        (("PUT", "/graph/v1.0/me", *("-H", "Content-Length: 1") * 2), "one number"),
        (("PUT", "/graph/v1.0/me", "-d", "@missing"), "missing: No such file"),
    ],
)
def test_what_cannot_be_explained_is_an_error(explain, words, expected):
    result = explain(*words)
    assert result.exit_code
    assert expected in result.output
    assert "hush" not in result.output


def test_the_service_s_own_url_is_explained_as_the_forward_port_would_serve_it(explain):
    output = explain("GET", "https://graph.example/v1.0/me").output
    assert "target    graph" in output
    assert "verdict   batched" in output


def test_what_a_request_may_wait_for_is_listed(tmp_path):
    path = tmp_path / "proxy.yaml"
    aims = "rate_limit: 9/1m, window: {target_latency: 1s}, throttle: {retries: 1}"
    path.write_text(f"targets: {{g: {{dialect: graph, upstream: 'https://g.example', {aims}}}}}")

    def waits(url):
        output = CliRunner().invoke(main, ["explain", "--config", str(path), "GET", url]).output
        return [word for word in ("9/1m", "same resource", "1s", "throttled") if word in output]

    assert waits("/v1.0/me/messages") == ["9/1m", "same resource", "1s", "throttled"]
    assert waits("/v1.0/drive/content") == ["9/1m"]


@pytest.mark.parametrize("name", ["shop", "hr"])
def test_targets_that_share_an_upstream_are_told_apart_by_their_roots(tmp_path, name):
    shared = {"dialect": "odata", "upstream": "https://erp.example"}
    targets = {
        n: {**shared, "prefix": f"/{n}", "service_root": f"/odata/{n}"} for n in ("shop", "hr")
    }
    path = tmp_path / "proxy.yaml"
    path.write_text(yaml.safe_dump({"targets": targets}, sort_keys=False))
    url = f"https://erp.example/odata/{name}/People(1)"
    output = CliRunner().invoke(main, ["explain", "--config", str(path), "GET", url]).output
    assert output.startswith(f"target    {name} (odata")
    assert "verdict   batched" in output
