"""The chart's variables and files get these clients batched, with no wrapper and no hook."""

import json

import pytest

from tests.deploy.conftest import app  # noqa: F401
from tests.deploy.pods import LocalContainer, local_values, started_proxy

from .clients import CLIENTS
from .scene import COPIES, WINDOW


@pytest.mark.parametrize(
    ("name", "scheme", "host"),
    [
        ("Java", "https", "graph.localhost"),
        ("Java", "http", "graph.localhost"),
        ("Ruby", "https", CLIENTS["Ruby"].host),
        ("LWP", "https", "graph.localhost"),
        ("PHP", "https", "graph.localhost"),
        ("wget", "https", "graph.localhost"),
        ("httplib2 with PySocks", "https", "graph.localhost"),
        ("axios", "http", "127.0.0.1"),
    ],
)
def test_a_client_in_the_apps_container(app, scene, name, scheme, host):  # noqa: F811
    client = CLIENTS[name]
    command = scene.copies(client, scene.target(host, scheme))
    values = local_values(scene.up.url, host=host, window=WINDOW)
    values["env"] = [{"name": "SSL_CERT_FILE", "value": str(scene.roots)}]
    manifests = app.render(values, {"sidecar": {"forward": True}})
    with started_proxy(manifests, scene.folder):
        container = LocalContainer(manifests, manifests.containers[-1], scene.folder)
        lines = scene.directly(command, **container.environment, **client.variables)
    assert [json.loads(line)["id"] for line in lines] == [f"item-{n}" for n in range(COPIES)]
    assert scene.batch_sizes == [COPIES]
