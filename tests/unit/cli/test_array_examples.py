"""`check` and `explain` on the example configs of the array dialects."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from coalescer.cli import main

EXAMPLES = Path(__file__).parents[3] / "config"
DOCUMENTS = "/_db/shop/_api/document/items"
INFERENCE = {"inputs": [{"name": "hush", "shape": [1], "datatype": "BYTES", "data": ["hush"]}]}


def explain(example, method, url, body=None):
    words = ["explain", "--config", str(EXAMPLES / f"{example}.yaml"), method, url]
    words += ["-H", "Authorization: Bearer hush", "-H", "traceparent: 00-1"]
    if body:
        words += ["-H", "Content-Type: application/json", "-d", json.dumps(body)]
    output = CliRunner().invoke(main, words, catch_exceptions=False).output
    assert "hush" not in output
    assert "in part" not in output
    return output


def call(method):
    return {"jsonrpc": "2.0", "id": "hush", "method": method, "params": ["hush"]}


@pytest.mark.parametrize(
    ("request_", "expected"),
    [
        (("embeddings", "POST", "/v1/embeddings?key=hush", {"input": "hush"}), "for text inputs"),
        (("embeddings", "POST", "/v1/chat/completions", {"a": 1}), "does not end in /embeddings"),
        (("embeddings", "POST", "/v1/embeddings", {"input": ["a"] * 2048}), "vectors.max_items"),
        (("json-rpc", "POST", "/", call("eth_call")), "verdict   batched"),
        (("json-rpc", "POST", "/", call("debug_traceCall")), "chain.exclude_methods"),
        (("json-rpc", "POST", "/", [call("eth_call")]), "reason=nested_batch"),
        (("triton", "POST", "/v2/models/ranker-1/infer", INFERENCE), "for the model ranker-1"),
        (("triton", "POST", "/v2/models/other/infer", INFERENCE), "models.models"),
        (("arangodb", "GET", f"{DOCUMENTS}/a"), "for document reads"),
        (("arangodb", "POST", DOCUMENTS, {"_key": "hush"}), "for document inserts"),
        (("arangodb", "DELETE", f"{DOCUMENTS}/a"), "arango.batch_api"),
    ],
)
def test_explain_names_the_lane_or_the_cause(request_, expected):
    assert expected in explain(*request_)


def test_explain_s_lane_id_follows_the_body_s_other_members():
    def lane_of(**body):
        return explain("embeddings", "POST", "/v1/embeddings", body)

    one = lane_of(input="a", user="hush-1")
    assert one == lane_of(input=["b", "c"], user="hush-1") != lane_of(input="a", user="hush-2")


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ("dialect: arangodb, batch_api: array", "Did you mean 'arrays'?"),
        ("dialect: json-rpc, reads: ['eth_(get|call)']", "t.reads[0]: expected a method's name"),
        ("dialect: json-rpc, reads: 'eth_call, eth_get*'", "such as eth_get*"),
        ("dialect: json-rpc, read: [eth_call]", "Did you mean 'reads'?"),
        ("dialect: open-inference", "t.models: missing; expected the models whose first dimension"),
        ("dialect: open-inference, models: []", 'such as [forest, "ranker-*"]'),
        ("dialect: open-inference, models: {a: b}", 'such as [forest, "ranker-*"]'),
        ("dialect: open-inference, models: 'a, b'", "t.models[0]: expected a model's name"),
        ("dialect: open-inference, model: a", "Did you mean 'models'?"),
        ("dialect: embeddings, max_items: 0", "t.max_items: expected a whole number"),
        ("dialect: embeddings, part_headers: [api-key]", "cannot travel per part"),
    ],
)
def test_check_names_a_wrong_setting(settings, expected, tmp_path):
    path = tmp_path / "proxy.yaml"
    path.write_text(f"targets: {{t: {{upstream: 'http://api.example', {settings}}}}}")
    result = CliRunner().invoke(main, ["check", str(path)])
    assert result.exit_code == 1
    assert expected in result.output
