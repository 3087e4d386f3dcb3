"""The commands and values of docs/kubernetes.md. With no cluster, an install is only rendered."""

import os
import re
import shlex
import shutil
import sys

import pytest
import yaml

from tests.support.docs import blocks

from .charts import Manifests
from .tools import DEPLOY, run

BUILD, EXAMPLE, GATEWAY = blocks("docs/kubernetes.md", "sh")
SIDECAR, CONTAINER, SECRETS, MONITORING = blocks("docs/kubernetes.md", "yaml")
IMAGE = re.match(r"IMAGE=(\S+)", BUILD)[1]


def follow(script, folder):
    """Run the script's `helm` commands in a copy of the repository's charts."""
    shutil.copytree(DEPLOY, folder / "deploy", ignore=shutil.ignore_patterns("charts", "*.lock"))
    script = script.replace("\\\n", "").replace("$IMAGE", IMAGE)
    script = script.replace("helm install", "helm template --kube-version 1.33.0")
    script = script.replace("dependency build", "dependency build --skip-refresh")
    commands = [shlex.split(line) for line in script.splitlines() if line.startswith("helm ")]
    outputs = [run(*command, cwd=folder) for command in commands]
    return Manifests(outputs[-1])


def check(manifests, folder):
    config = manifests.config
    config.pop("tls", None)  # its files are in a Secret
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    secrets = {"BLOB_KEY": "a2V5"}
    for variable in manifests.proxy.get("env", []):
        if variable.get("valueFrom", {}).get("secretKeyRef", {}).get("name") == "redis":
            secrets[variable["name"]] = "redis://redis:6379/0"
    environment = os.environ | secrets
    run(sys.executable, "-m", "coalescer", "check", folder / "config.yaml", env=environment)


def test_the_pushed_image_is_the_one_that_the_chart_pulls(gateway):
    (name,) = set(re.findall(r"\$IMAGE:\S+", BUILD))
    pulled = gateway.render({"image": {"repository": IMAGE}}).proxy["image"]
    assert pulled == name.replace("$IMAGE", IMAGE)


def test_the_example_app_is_installed(tmp_path):
    manifests = follow(EXAMPLE, tmp_path)
    name, port = re.search(r"port-forward deployment/(\S+) (\d+)", EXAMPLE).groups()
    assert manifests.one("Deployment")["metadata"]["name"] == name
    assert manifests.config["admin"].endswith(f":{port}")
    assert all(each["image"].startswith(IMAGE) for each in manifests.containers)


def test_the_gateway_is_installed(tmp_path):
    manifests = follow(GATEWAY, tmp_path)
    assert manifests.one("Deployment")["spec"]["replicas"] == 2
    assert "Service" in manifests.kinds
    check(manifests, tmp_path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (SIDECAR, [IMAGE, "graph.microsoft.com"]),
        (SECRETS, ["account-key", "coalescer-tls", "rate_limit_store"]),
        (MONITORING, ["PodMonitor", "PrometheusRule", "grafana_dashboard", "collector.monitoring"]),
    ],
    ids=["sidecar", "secrets", "monitoring"],
)
def test_the_values_give_a_config_that_passes(app, tmp_path, text, expected):
    values = yaml.safe_load(text)
    route = {"config": {"targets": {"graph": {"prefix": "/graph"}}}}  # for the example's own target
    manifests = app.render(route, values.get("coalescer", values))
    assert [word for word in expected if word not in manifests.text] == []
    check(manifests, tmp_path)


def test_the_app_s_container_gets_its_variables(app, tmp_path):
    chart = shutil.copytree(app.path, tmp_path / "app")
    (chart / "templates/pod.yaml").write_text(f"apiVersion: v1\nkind: Pod\n{CONTAINER}")
    values = ["--set", "coalescer.sidecar.forward=true,env[0].name=OWN,env[0].value=kept"]
    manifests = Manifests(run("helm", "template", chart, "--kube-version", "1.33.0", *values))
    (container,) = manifests.one("Pod")["containers"]
    names = {variable["name"] for variable in container["env"]}
    assert {"OWN", "HTTPS_PROXY", "SSL_CERT_FILE"} <= names
    assert container["volumeMounts"]
