"""Each example of docs/base-url.md, with the page's own config."""

import json
import re

import pytest
import yaml
from click.testing import CliRunner

from coalescer.cli import main
from tests.emulators.arm_resources import SUBSCRIPTION
from tests.emulators.workloads import WORKLOADS
from tests.real.launch import ROOT
from tests.services.blobs import ACCOUNT_SAS, make_container, tiers
from tests.services.harness import window_of
from tests.support.forwarding import environment, finish
from tests.support.proxy import Proxy

from .node import program

PAGE = (ROOT / "docs/base-url.md").read_text()
RECIPES = [
    (yaml.safe_load(config), snippet)
    for config, snippet in re.findall(r"(?s)```yaml\n(.*?)```\s*```js\n(.*?)```", PAGE)
]
NAMES = [f"item-{n}" for n in range(6)]
# What the examples leave to the app. The lookup stands for the line in /etc/hosts.
GIVEN = f"""
import dns from "node:dns";
const lookup = dns.lookup;
dns.lookup = (host, ...rest) => lookup(host.endsWith(".localhost") ? "127.0.0.1" : host, ...rest);
const getToken = async () => "token-a", authProvider = {{ getAccessToken: getToken }};
const credential = {{
  async getToken(scopes) {{
    if (`${{scopes}}` !== "https://management.azure.com/.default") throw Error(`${{scopes}}`);
    return {{ token: "token-a", expiresOnTimestamp: 4102444800000 }};
  }},
}};
const auth = {{ username: "user-1", password: "secret" }};
const names = {json.dumps(NAMES)}, subscriptionId = "{SUBSCRIPTION}", sas = "{ACCOUNT_SAS}";
"""


def recipes(dialect):
    return [r for r in RECIPES if [t["dialect"] for t in r[0]["targets"].values()] == [dialect]]


def follow(recipe, upstream, folder, given="", shown="results", **variables):
    """The value of `shown` after the example has run. Checks that it made one batch."""
    config, snippet = recipe
    ((name, target),) = config["targets"].items()
    port = target.get("listen", ":8080").rpartition(":")[2]
    target = target | {"upstream": upstream, "window": window_of(len(NAMES))}
    config = config | {"targets": {name: target | ({"listen": 0} if "listen" in target else {})}}
    if "tls" in config:
        assert CliRunner().invoke(main, ["cert", str(folder / "certs")]).exit_code == 0
        config["tls"] = {key: str(folder / path) for key, path in config["tls"].items()}
        variables["NODE_EXTRA_CA_CERTS"] = str(folder / re.search(r"CERTS=\$PWD/(.*)", PAGE)[1])
    with Proxy(config, variables) as proxy:
        snippet = snippet.replace(f":{port}", re.search(r":\d+", proxy.url)[0])
        source = f"{GIVEN}{given}\n{snippet}console.log(JSON.stringify({shown}));"
        done = finish(program(source, folder), environment(**variables))
        assert done.returncode == 0, done.stderr
        assert proxy.metric("requests_total", mode="batched") == len(NAMES)
    return json.loads(done.stdout)


def test_every_example_is_run():
    assert len(RECIPES) == PAGE.count("```js") == 6


@pytest.mark.parametrize(
    ("dialect", "key"), [("graph", "id"), ("arm", "name"), ("arangodb", "_key")]
)
def test_reads(tmp_path, dialect, key):
    (recipe,) = recipes(dialect)
    with WORKLOADS[dialect].emulator() as up:
        assert [result[key] for result in follow(recipe, up.url, tmp_path)] == NAMES


def test_dynamics_web_api(tmp_path):
    (recipe,) = recipes("dataverse")
    with WORKLOADS["dataverse"].emulator() as up:
        keys = follow(recipe, up.url, tmp_path)
    assert [up.store["accounts"][key]["name"] for key in keys] == NAMES


@pytest.mark.parametrize("recipe", recipes("azure-blob"), ids=["sas", "key"])
def test_blob(tmp_path, azurite, recipe):
    direct = make_container(azurite, [*NAMES, "kept"])
    names = follow(
        recipe,
        f"http://{azurite.ACCOUNT}.blob.localhost:{azurite.port}",
        tmp_path,
        given=f'const containerName = "{direct.container_name}";',
        shown="[container.accountName, container.containerName, "
        'container.getBlobClient("a/b").name]',
        STORAGE_KEY=azurite.KEY,
    )
    assert names == [azurite.ACCOUNT, direct.container_name, "a/b"]
    assert list(tiers(direct)) == ["kept"]
