"""The chart passes the proxy's settings on unharmed, and judges them as the proxy does."""

import shutil

import pytest
import yaml

from coalescer.config.file import read
from coalescer.errors import ConfigError

from .charts import GRAPH, Chart
from .tools import ROOT, run

LOOKUP = {"call": "GET /users/{id}", "item": "{id}", "into": "?ids,", "results": ""}
TEMPLATES = """
targets:
  users:
    dialect: bulk
    upstream: http://users.internal
    endpoints:
      - call: POST /{shop}/users/{id}:look
        bulk: POST /{shop}/users/batchGet?full=true
        item: {body: "{body}", id: "{id:int}", tag: "users/{id}", version: '"3"', zone: null}
        into: ""
        results: ""
        ok: {/error: null, /found: true}
        reply: {user: "{result/doc}"}
"""


def settings_in(text, folder):
    (folder / "config.yaml").write_text(text)
    return read(folder / "config.yaml")


def graph(**settings):
    return {"targets": {"graph": GRAPH | settings}}


@pytest.mark.parametrize(
    "example",
    [
        *("arangodb", "couchdb", "embeddings", "json-rpc", "kserve", "lookup", "mlflow", "triton"),
        None,
    ],
)
def test_a_config_means_the_same_after_rendering(gateway, tmp_path, example):
    text = (ROOT / f"config/{example}.yaml").read_text() if example else TEMPLATES
    values = tmp_path / "values.yaml"
    values.write_text(yaml.safe_dump({"config": {"targets": yaml.safe_load(text)["targets"]}}))
    only_config = ["--show-only", "templates/configmap.yaml"]
    config_map = yaml.safe_load(run("helm", "template", gateway.path, "-f", values, *only_config))
    rendered = settings_in(config_map["data"]["config.yaml"], tmp_path)
    assert rendered.show()["targets"] == settings_in(text, tmp_path).show()["targets"]


@pytest.mark.parametrize(
    "config",
    [
        graph(rate_limit="6000/5m", rate_limit_scope="target", verify_reads="0.5%"),
        graph(rate_limit="20 / s", verify_reads="100%", window={"mode": "observe"}),
        graph(rate_limit="None", verify_reads=0, window={"mode": "Fixed"}),
        graph(rate_limit="1/0.5s", window={"target_latency": "0.3s"}),
        graph(rate_limit="${LIMIT:-200/10s}", window={"mode": "${MODE:-observe}"}),
        graph(dialect="arangodb", batch_api="arrays", window=None),
        graph() | {"limits": {"max_reply_bytes": 500_000_000}},
        graph() | {"limits": {"max_reply_bytes": "1.5GiB"}},
    ],
    ids=str,
)
def test_both_accept(gateway, tmp_path, config):
    rendered = settings_in(gateway.render({"config": config}).file("config.yaml"), tmp_path)
    direct = settings_in(yaml.safe_dump(config), tmp_path)
    assert (rendered.targets, rendered.limits) == (direct.targets, direct.limits)


@pytest.mark.parametrize(
    ("config", "key", "advice"),
    [
        (graph(rate_limit=6000), "graph.rate_limit", "6000/5m"),
        (graph(rate_limit="6000/5"), "graph.rate_limit", "6000/5m"),
        (graph(rate_limit="0/1s"), "graph.rate_limit", "above zero"),
        (graph(rate_limit="5/0s"), "graph.rate_limit", "above zero"),
        (graph(rate_limit_scope="pod"), "graph.rate_limit_scope", "credential"),
        (graph(verify_reads=0.01), "graph.verify_reads", "such as 1%"),
        (graph(verify_reads="101%"), "graph.verify_reads", "100%"),
        (graph(window={"mode": "watch"}), "graph.window.mode", "observe"),
        (graph(window={"target_latency": 300}), "graph.window.target_latency", "with a unit"),
        (graph(batch_api="arrays"), "graph.batch_api", "arangodb"),
        (graph(reads=["eth_call"]), "graph.reads", "json-rpc"),
        (graph(dialect="arangodb", batch_api="array"), "graph.batch_api", "arrays"),
        (graph(models=["forest"]), "graph.models", "open-inference"),
        (graph(dialect="open-inference"), "graph.models", '[forest, "ranker-*"]'),
        (graph(dialect="open-inference", models=[]), "graph.models", '[forest, "ranker-*"]'),
        (graph(dialect="bulk"), "graph.endpoints", "a list of endpoints"),
        (graph(dialect="bulk", endpoints=[LOOKUP | {"item": {"id": None}}]), "[0].item", '"{id}"'),
        (graph(dialect="bulk", endpoints=[{"call": "GET /{id}"}]), "endpoints", "results"),
        (graph() | {"limits": {"max_reply_bytes": "200Mi"}}, "limits.max_reply_bytes", "a size"),
    ],
    ids=str,
)
def test_both_refuse(gateway, tmp_path, config, key, advice):
    with pytest.raises(ConfigError) as refused:
        settings_in(yaml.safe_dump(config), tmp_path)
    for message in (str(refused.value), gateway.refusal({"config": config})):
        assert key in message
        assert advice in message


def test_the_notes_say_that_a_rate_limit_is_for_each_pod(gateway, tmp_path):
    # Only `helm install` prints the notes, and Helm 3 calls a cluster even for a dry run.
    chart = Chart(shutil.copytree(gateway.path, tmp_path / "chart"), is_parent=False)
    (chart.path / "templates/notes.yaml").write_text(
        'kind: Notes\ntext: {{ include "coalescer/templates/NOTES.txt" . | quote }}'
    )
    notes = chart.render({"config": graph(rate_limit="200/10s")}).one("Notes")["text"]
    assert "200/10s, is for each pod" in notes
